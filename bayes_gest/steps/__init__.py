"""PyMC step methods."""

from bayes_gest.steps.ffbs import FFBS
from bayes_gest.steps.reversible_jump import ReversibleJump

__all__ = ["FFBS", "ReversibleJump"]
