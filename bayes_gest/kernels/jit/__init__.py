"""How kernels are compiled, linked, traced and vectorised."""

from bayes_gest.kernels.jit import notice

__all__ = ["notice"]
