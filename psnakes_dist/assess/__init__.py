"""How well detection does: simulations, scores, injections and forecasts."""
