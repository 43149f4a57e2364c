"""Workers from an HPC queue."""
