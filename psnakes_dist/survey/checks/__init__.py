"""A run held against what it assumed."""
