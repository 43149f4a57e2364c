"""Compiled loops and transforms that know no astronomy."""
