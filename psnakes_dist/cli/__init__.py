"""The `psnakes` commands. Each one parses, calls and prints."""
