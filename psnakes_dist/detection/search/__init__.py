"""Finding peaks: the prefilter, the 2-D snakes with their jumps, and the 4-D step."""
