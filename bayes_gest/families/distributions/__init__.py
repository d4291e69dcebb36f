"""Distributions at given parameters, and the constructions that make more of them."""
