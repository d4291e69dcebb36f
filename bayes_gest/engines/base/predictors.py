"""What is common to engines whose data and states are those of some predictors."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.data import Table
from bayes_gest.structure import Engine, Observations, States
from bayes_gest.structure.identification import diffuse_period


class PredictorEngine(Engine):
    """``parts`` are the predictors by name, and ``mu`` is the one that every model has.

    A subclass sets whatever depends on the rows in `_bind`, or in a cached property.
    """

    def _bind(self, parts: dict[str, States]) -> None:
        """Take the predictors' responses, missing wherever one of them is not usable."""
        self.parts = parts
        self.mu = parts["mu"]
        predictor = self.mu.predictor
        usable = np.all([part.predictor.usable for part in parts.values()], axis=0)
        names = tuple(response.text for response in predictor.responses)
        values = np.where(usable[:, None], predictor.observed, np.nan)
        self.observations = Observations.on_grid(predictor.table, names, values)

    def on(self, table: Table) -> Self:
        engine = copy.copy(self)
        for name in list(vars(engine)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(engine, name)
        engine._bind({name: part.on(table) for name, part in self.parts.items()})
        return engine

    @cached_property
    def scored(self) -> Array:
        y = self.observations.values
        diffuse = np.any([diffuse_period(part, y) for part in self.parts.values()], axis=0)
        return np.asarray(self.observations.observed & ~diffuse)

    def prepared(self, draws: Draws) -> Draws:
        for part in self.parts.values():
            draws = part.prepare(draws)
        return draws
