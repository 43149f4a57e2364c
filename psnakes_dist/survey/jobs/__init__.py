"""The attempts at a run: preparing its folder, claiming it, and telling how far it is."""
