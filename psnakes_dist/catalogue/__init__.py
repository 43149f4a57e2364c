"""From the candidates of all patches to one table, and its files."""
