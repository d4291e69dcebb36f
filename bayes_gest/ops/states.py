"""Ops that start state paths, and build them from additive inputs or from whitened noise."""

from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.kernels.linalg import covariance
from bayes_gest.kernels.linalg.propagate import propagate, propagate_adjoint
from bayes_gest.kernels.whitening.scalar import whiten_scalar, whiten_scalar_adjoint
from bayes_gest.kernels.whitening.whiten import whiten, whiten_adjoint

CHOLESKY = KernelOp(covariance.cholesky, ["root"], covariance.cholesky_adjoint, ["cov"])

STATIONARY_COV = KernelOp(
    covariance.stationary_cov,
    ["cov"],
    covariance.stationary_cov_adjoint,
    ["transition", "state_cov"],
)


PROPAGATE = KernelOp(propagate, ["states"], propagate_adjoint, ["transition", "push"])

WHITEN = KernelOp(
    whiten,
    ["signal", "terms", "shocks", "states", "pivots", "gains", "targets", "information"],
    whiten_adjoint,
    ["z", "shift", "weight", "transition", "loading", "start"],
)

WHITEN_SCALAR = KernelOp(
    whiten_scalar,
    ["states", "terms", "shocks", "record"],
    whiten_scalar_adjoint,
    ["z", "shift", "weight", "system"],
)
