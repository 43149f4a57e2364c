"""From the settings and the header of one map to its band."""
