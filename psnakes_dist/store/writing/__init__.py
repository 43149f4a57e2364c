"""Putting files beside the store: in pieces, and never over a user's own."""
