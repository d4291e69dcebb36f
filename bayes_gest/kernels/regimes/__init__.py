"""Reversible-jump sweeps over change points."""
