"""What the engines share: their interface, system matrices, state draws and simulation."""

from bayes_gest.structure.engine import Engine, Resolved
from bayes_gest.structure.observations import Observations, Paths
from bayes_gest.structure.records import OneStep, Reweighting
from bayes_gest.structure.states import States

__all__ = ["Engine", "Observations", "OneStep", "Paths", "Resolved", "Reweighting", "States"]
