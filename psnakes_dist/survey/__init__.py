"""The run: its graph, its tasks, one patch on the sky, the reduction and the products."""
