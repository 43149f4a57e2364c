"""The kinds of map, and their pixels."""
