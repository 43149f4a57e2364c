"""Objects far larger than the beam, which are found and fitted on scales of their own."""
