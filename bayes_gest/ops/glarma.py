"""The GLARMA recursion as an Op."""

from bayes_gest.kernels.glarma import glarma_adjoint, glarma_filter
from bayes_gest.ops.kernel import KernelOp

GLARMA_FILTER = KernelOp(
    glarma_filter,
    ["density", "state", "residual", "record"],
    glarma_adjoint,
    ["predictor", "phi", "theta", "shapes"],
)
