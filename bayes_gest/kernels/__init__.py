"""Numba functions on arrays. Nothing here knows PyMC or pandas."""
