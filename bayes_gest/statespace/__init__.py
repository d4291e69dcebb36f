"""What the engines share: their interface, system matrices, state draws and simulation."""

from bayes_gest.statespace.abilities import Resolved, Reweighting
from bayes_gest.statespace.engine import Engine, OneStep
from bayes_gest.statespace.observations import Observations, Paths
from bayes_gest.statespace.states import States

__all__ = ["Engine", "Observations", "OneStep", "Paths", "Resolved", "Reweighting", "States"]
