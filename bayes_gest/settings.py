"""The settings of PyTensor and ArviZ that results need, held whatever the user has chosen.

Three of ArviZ's are left to the user: ``stats.ci_prob`` and ``stats.ci_kind`` for `Fit.summary`,
and ``stats.ic_compare_method`` for the weights of `compare`. They must reach nothing else.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import arviz as az
import pytensor

# Kernels and their adjoints are in double precision, and so must be every constant of a graph.
_PYTENSOR = {"floatX": "float64", "warn_float64": "ignore", "cast_policy": "numpy+floatX"}
_ARVIZ = {
    "data.sample_dims": ("chain", "draw"),
    "stats.ic_scale": "log",
    "stats.ic_pointwise": True,
}


@contextmanager
def own_settings() -> Iterator[None]:
    """Apply these settings in a block or function. Being global, they are set only if needed."""
    flags = {k: v for k, v in _PYTENSOR.items() if getattr(pytensor.config, k) != v}
    options = {k: v for k, v in _ARVIZ.items() if az.rcParams[k] != v}
    with ExitStack() as stack:
        if flags:
            stack.enter_context(pytensor.config.change_flags(**flags))
        if options:
            stack.enter_context(az.rc_context(options))
        yield
