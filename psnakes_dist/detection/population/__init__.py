"""Weighing peaks: their evidence, their odds, and the population that they come from."""
