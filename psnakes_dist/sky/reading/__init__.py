"""Maps and beams from files, as the programs that make them write them."""
