"""Formulas, and the terms that they may name."""
