"""Beams beyond a Gaussian or a b_ell: any shape, a drift across the map, and what is learnt."""
