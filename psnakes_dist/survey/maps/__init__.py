"""Maps in an input's own pixels, which workers write a piece at a time."""
