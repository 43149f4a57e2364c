"""A patch of pixels, its modes, and how a source appears in it."""
