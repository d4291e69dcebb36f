"""State-space likelihoods for your own ``pm.Model``, and smoothers for the same matrices."""

from bayes_gest.ops.garch import garch_loglik
from bayes_gest.ops.kalman import kalman_loglik, kalman_smoother, simulation_smoother

__all__ = ["garch_loglik", "kalman_loglik", "kalman_smoother", "simulation_smoother"]
