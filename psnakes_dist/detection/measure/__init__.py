"""What is reported of a source, and of the patch."""
