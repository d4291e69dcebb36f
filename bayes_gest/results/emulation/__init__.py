"""Costly one-step densities at every draw, from a filter that runs at only some of them."""
