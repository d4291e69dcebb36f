"""The filter and the whitening of many chains, as Ops."""

from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.kernels.panel.filter import chain_filter, chain_filter_adjoint
from bayes_gest.kernels.panel.whiten import chain_whiten, chain_whiten_adjoint

_MATRICES = "design", "transition", "loading"

CHAIN_FILTER = KernelOp(
    chain_filter,
    ["log_density", "scalars", "gains", "filtered", "tape", "roots", "folded", "fold_steps"],
    chain_filter_adjoint,
    ["y", "noise", *_MATRICES],
)

CHAIN_WHITEN = KernelOp(
    chain_whiten,
    ["signal", "total", "shocks", "states", "gains", "kept"],
    chain_whiten_adjoint,
    ["z", "shift", "weight", *_MATRICES],
)
