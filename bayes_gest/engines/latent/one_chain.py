"""The one-step distributions of a Gaussian panel whose layers are one chain.

The mixture filter takes a turn in Python at each time, for a batch of draws that shrinks as the
rows grow. The compiled filter takes each draw through all the rows, so its cost is linear in them.

To predict a row without learning from it, the filter is given a copy whose noise is vast. The
copies of a time's rows come before the rows themselves.
"""

from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import each_draw
from bayes_gest.engines.latent.gaussians.layered import started
from bayes_gest.engines.latent.layers.layer import LayerChain
from bayes_gest.engines.latent.layers.solver import FilterRecord
from bayes_gest.engines.latent.series import Start
from bayes_gest.engines.latent.steps import NEARLY_FLAT
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.panel.chain import END
from bayes_gest.kernels.panel.filter import ERROR, FIXED, chain_filter
from bayes_gest.structure import OneStep

_VAST = 1e150


class OneChainFilter:
    """Its arguments and results are those of `MixtureFilter`."""

    def __init__(self, structure: Structure, wider: float) -> None:
        self.structure = structure
        self.wider = wider
        self.mu = structure.parts["mu"]
        self.joined = self.mu.joined()

    @classmethod
    def of(cls, structure: Structure, wider: float = NEARLY_FLAT) -> "OneChainFilter | None":
        """Return the filter, or None if the model is not of that kind."""
        mu = structure.parts["mu"]
        is_one_chain = structure.is_gaussian and (len(mu.layers) == 1 or mu.joined() is not None)
        return cls(structure, wider) if is_one_chain else None

    @property
    def seconds(self) -> float:
        """Roughly what a draw takes."""
        m = self.joined.size if self.joined else self.mu.layers[0].size
        return 5e-4 + self.structure.n * (6e-8 + 2e-9 * m**2)

    @cached_property
    def _with_copies(self) -> Array:
        """The order of the N copies, followed by the N rows, along the chain."""
        steps = self.joined.row_steps if self.joined else self.mu.layers[0].step
        return np.lexsort(np.tile([self.structure.table.steps, steps], 2))

    def _problem(self, values: Values) -> tuple[Array, LayerChain]:
        """Return the responses less their prior means, and the chain from a proper start."""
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
            chains.append(started(layer, chain, values, start, self.wider))
        return y, self.joined.chain(chains, flat=False) if self.joined else chains[0]

    def _errors(self, learnt: int | None, values: Values) -> Array:
        """Return each row's prediction error and its variance, (2, N)."""
        n = self.structure.n
        y, chain = self._problem(values)
        row_noise = noise = self.structure.noise(values)
        if learnt is not None:
            y = np.concatenate([y, np.where(np.arange(n) < learnt, y, np.nan)])
            noise = np.concatenate([np.full(n, _VAST), noise])
            layout = chain.layout.copy()
            layout[:, END] *= 2
            design = np.tile(chain.design, (2, 1))
            chain = chain._replace(design=design, layout=layout, rows=self._with_copies)
        record = FilterRecord(*chain_filter(y, noise, FIXED, *chain))
        variance = row_noise + np.einsum("ti,ti->t", record.gains[:n, 0], chain.design[:n])
        return np.array([record.scalars[:n, ERROR], variance])

    @np.errstate(all="ignore")
    def log_density(self, draws: Draws, learnt: int | None = None) -> Array:
        """Return each row's log density (S, N); 0 where it is missing."""
        is_missing = np.isnan(self.structure.response.y)

        def of_draw(values: Values) -> Array:
            error, variance = self._errors(learnt, values)
            density = -0.5 * (LOG_2PI + np.log(variance) + error**2 / variance)
            return np.where(is_missing, 0.0, density)

        return each_draw(of_draw, draws)

    @np.errstate(all="ignore")
    def one_step(self, draws: Draws, learnt: int | None = None) -> OneStep:
        """Return the predictive distributions; NaN where a row is missing."""
        both = each_draw(partial(self._errors, learnt), draws)
        error, variance = both.swapaxes(0, 1)[..., None]
        cdf = ndtr(error / np.sqrt(variance))
        return OneStep(self.structure.response.y[:, None] - error, variance, cdf, cdf)
