"""PyMC step methods."""

from bayes_gest.steps.reversible_jump import ReversibleJump

__all__ = ["ReversibleJump"]
