"""The sections of a settings file, and loading them."""
