"""Users' tables of sources, in any format."""
