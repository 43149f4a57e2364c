"""Settings and arguments, turned into what the products of a finished run need."""
