"""One patch of a survey: cut, detect, and put on the sky."""
