"""Switching: a discrete path, Markov or by change points, that indexes parameters."""
