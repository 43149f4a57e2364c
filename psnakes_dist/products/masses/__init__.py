"""The masses of clusters, from their Y at each size and their redshifts."""
