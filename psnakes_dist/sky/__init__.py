"""Maps on the sphere: reading, units, tiling and projection."""
