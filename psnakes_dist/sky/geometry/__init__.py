"""Frames, projections and tilings of the sphere."""
