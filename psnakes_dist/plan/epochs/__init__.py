"""The maps of a run of epochs, and the bands that they are in."""
