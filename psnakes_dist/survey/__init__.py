"""A whole run: its settings, its store, and the Dask graph."""
