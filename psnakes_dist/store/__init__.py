"""The run folder: its Zarr arrays, its manifest and its jobs."""
