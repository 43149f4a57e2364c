"""A patch of pixels, its modes, how a source appears in it, and the likelihood."""
