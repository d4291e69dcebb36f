"""Filters and samplers for regimes that follow a hidden Markov chain."""
