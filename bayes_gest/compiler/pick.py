"""The Op that rearranges a matrix by a table of places."""

from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.kernels.linalg.pick import pick, pick_adjoint

PICK = KernelOp(pick, ["picked"], pick_adjoint, ["source"])
