"""The gamma-beta filter as an Op."""

from bayes_gest.kernels.gamma_beta import gamma_beta_adjoint, gamma_beta_filter
from bayes_gest.ops.kernel import KernelOp

GAMMA_BETA_FILTER = KernelOp(
    gamma_beta_filter,
    ["density", "before", "after"],
    gamma_beta_adjoint,
    ["power", "log_exposure", "predictor", "log_discount", "log_shape", "log_rate"],
)
