"""Mixtures of fits: those that a user stacks, and those that `auto` chooses."""
