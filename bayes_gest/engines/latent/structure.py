"""A panel's response, and the predictor of each of its distribution parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep
from bayes_gest.data.panel.table import Levels
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.structure.response import Response


@dataclass(frozen=True, eq=False)
class PanelStructure:
    """A panel model. If it ``is_gaussian``, y is normal about mu, and only mu has states."""

    response: Response
    parts: Mapping[str, Layered]
    groups: Levels
    is_gaussian: bool

    @cached_property
    def dynamic(self) -> dict[str, Layered]:
        """The predictors that have states, with mu's last."""
        return {name: part for name, part in reversed(list(self.parts.items())) if part.layers}

    @cached_property
    def layers(self) -> list[Layer]:
        """Every layer of the predictors that have states."""
        return [layer for part in self.dynamic.values() for layer in part.layers]

    @property
    def units(self) -> Array | None:
        """Each row's unit, if units are independent of each other."""
        return self.layers[0].levels.codes if len({x.by for x in self.layers}) == 1 else None

    def natural(self, name: str, values: Values, hold: Hold = keep) -> Tensor:
        """Return a parameter that has no formula: a number, or (N,) if it differs by series."""
        return values[name][hold("", self.groups.codes)] if values[name].ndim else values[name]

    def offsets(
        self, values: Values, hold: Hold = keep, *, centred: bool = False
    ) -> dict[str, Tensor]:
        """Return every predictor without its states."""
        return {
            name: self.parts[name].offset(values, hold, centred=centred)
            if name in self.parts
            else link.forward(self.natural(name, values, hold))
            for name, link in self.response.family.links.items()
        }

    def noise(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the variance (N,) of a Gaussian response, which may be 0. It is NaN where y is."""
        if "sigma" in self.parts:
            sigma = self.response.family.links["sigma"].inverse(
                self.parts["sigma"].offset(values, hold)
            )
        else:
            sigma = self.natural("sigma", values, hold)
        return sigma**2 + hold("", np.where(np.isnan(self.response.y), np.nan, 0.0))
