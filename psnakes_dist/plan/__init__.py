"""Settings and headers, turned once into plain frozen records."""
