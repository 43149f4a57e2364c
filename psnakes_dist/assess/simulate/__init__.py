"""Simulated maps, each with its truth."""
