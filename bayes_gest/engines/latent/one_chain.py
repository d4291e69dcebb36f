"""The one-step distributions of a Gaussian panel whose layers are one chain.

The mixture filter takes a turn in Python at each time, for a batch of draws that shrinks as the
rows grow. The compiled filter takes each draw through all the rows, so its cost is linear in them.
"""

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import each_draw
from bayes_gest.engines.latent.gaussians.layered import started
from bayes_gest.engines.latent.layers.solver import FilterRecord
from bayes_gest.engines.latent.series import Start
from bayes_gest.engines.latent.steps import NEARLY_FLAT
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.kernels.panel.filter import ERROR, FIXED, PRECISION, chain_filter
from bayes_gest.structure import OneStep


class OneChainFilter:
    """Each row is given all the earlier rows, and any starting values that the draws hold."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.mu = structure.parts["mu"]
        self.joined = self.mu.joined()

    @classmethod
    def of(cls, structure: Structure) -> "OneChainFilter | None":
        """Return the filter, or None if the model is not of that kind."""
        mu = structure.parts["mu"]
        is_one_chain = len(mu.layers) == 1 or mu.joined() is not None
        return cls(structure) if structure.is_gaussian and is_one_chain else None

    @property
    def seconds(self) -> float:
        """Roughly what a draw takes."""
        m = self.joined.size if self.joined else self.mu.layers[0].size
        return 5e-4 + self.structure.n * (6e-8 + 2e-9 * m**2)

    def _run(self, values: Values) -> FilterRecord:
        mu = self.mu
        y = self.structure.response.y - mu.offset(values)
        chains = []
        for layer, centre in zip(mu.layers, mu.centres(values), strict=True):
            chain = layer.chain(values, flat=False)
            start: Start = "given" if layer.start_key in values else "filters"
            if start == "given":
                given = np.linalg.solve(layer.wide[layer.diffuse], values[layer.start_key].T)
                centre[layer.flat_places, 0] = given.T
            if layer.diffuse:
                y = y - chain.signals(centre)[:, 0]
            chains.append(started(layer, chain, values, start, NEARLY_FLAT))
        chain = self.joined.chain(chains, flat=False) if self.joined else chains[0]
        return FilterRecord(*chain_filter(y, self.structure.noise(values), FIXED, *chain))

    def log_density(self, draws: Draws) -> Array:
        """Return each row's log density (S, N); 0 where it is missing."""
        return each_draw(lambda values: self._run(values).log_density, draws)

    @np.errstate(divide="ignore")
    def one_step(self, draws: Draws) -> OneStep:
        """Return the predictive distributions; NaN where a row is missing."""
        y = self.structure.response.y[:, None]
        scalars = each_draw(lambda values: self._run(values).scalars, draws)
        error = scalars[..., [ERROR]]
        variance = np.where(np.isnan(y), np.nan, 1 / scalars[..., [PRECISION]])
        cdf = ndtr(error / np.sqrt(variance))
        return OneStep(y - error, variance, cdf, cdf)
