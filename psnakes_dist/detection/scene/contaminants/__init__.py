"""Point sources that lie among sources of another kind, such as clusters."""
