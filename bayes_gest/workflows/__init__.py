"""Work that takes several fits, or makes them."""

from bayes_gest.workflows.comparison import compare

__all__ = ["compare"]
