"""Everything but the sources. The folders above this one import only `interface`."""
