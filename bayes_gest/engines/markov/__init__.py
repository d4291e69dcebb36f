"""Regimes that recur, by a hidden Markov chain."""
