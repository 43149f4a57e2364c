"""From all the patches' results to the catalogue and the maps."""
