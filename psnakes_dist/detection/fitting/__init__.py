"""Sources taken out of the map one by one, and fitted again until they agree."""
