"""A GEST's one-step densities by particles of its predictors, with no Gaussian approximation."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.draws import as_draw
from bayes_gest.engines.gest.predictive import PredictiveFilter, Resolution
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.correction import Particles
from bayes_gest.filtering.lookahead import Move, Observed, Stage, lookahead_filter
from bayes_gest.filtering.noise import ScaleFloor, spike_width
from bayes_gest.structure.response import Response


class Observer:
    """What particles see of each row. ``offsets`` (n,) are the predictors without their states.

    Where the mean moves beside its scale, its site follows each particle's scale. A rounded value
    is then drawn from its interval, since the mean of its density there is the row's.
    """

    def __init__(self, response: Response, names: Sequence[str], offsets: Values, rng: Rng) -> None:
        self.response = response
        self.names = names
        self.offsets = offsets
        self.rng = rng
        self._follows = np.zeros(len(response.y), bool)
        if "sigma" in names and names[-1] == "mu" and not response.family.discrete:
            is_plain = response.weights_at(slice(None)) == 1
            self._follows = np.isfinite(response.anchors[0]) & ~response.has_mass & is_plain
            self._floor = ScaleFloor(response)

    def __call__(self, row: int, count: int) -> Observed:
        response = self.response
        at_row = {k: offset[row] for k, offset in self.offsets.items()}

        def predictors(signals: Array) -> dict[str, Array]:
            return at_row | {k: at_row[k] + x for k, x in zip(self.names, signals, strict=True)}

        if not self._follows[row]:
            return Observed(lambda signals, _: response.log_density_at(row, predictors(signals)))
        y = response.y[row]
        if response.intervals is not None and response.is_rounded[row]:
            y = self.rng.uniform(
                response.intervals.lower[row], response.intervals.upper[row], count
            )
        anchor = response.anchor_of(y)

        def log_density(signals: Array, sd: float, **given: Array) -> Array:
            floored = self._floor.applied(predictors(signals), row, sd)
            return response.family.log_density(y, floored | given)

        def site(signals: Array, sd: float) -> tuple[Array, Array]:
            width = spike_width(log_density(signals, sd, mu=anchor), response.anchors[1][row])
            return anchor - at_row["mu"], width

        return Observed(log_density, site)


def particles_of(structure: Structure) -> Particles:
    """Return the particle filter, which starts as `PredictiveFilter` does."""
    seconds_per_row = (
        1e-7 * (0.5 + 2 * len(structure.names))
        + 1e-8 * structure.series.size
        + 2e-10 * structure.series.size**2
    )
    return Particles(partial(_run, structure), seconds_per_row * len(structure.response.rows))


def _stages(plain: PredictiveFilter) -> list[Stage]:
    transition, state_cov, start, start_cov = (x[0] for x in plain.equation)
    stages = []
    moves = [Move(slice(None), transition, start_cov, start)]
    for t, value in enumerate(plain.response.y):
        if t:
            moves.append(Move(slice(None), transition, state_cov, plain.pushes(t)[0]))
        if not np.isnan(value):
            stages.append(Stage(t, moves, plain.design(t)))
            moves = []
    return stages


def _sites(structure: Structure, values: Values) -> tuple[Array, Array]:
    """Return the weights and shifts (n, k) that imitate the data, or zeros."""
    conditional = Conditional(structure, values, "wide")
    try:
        gaussian = conditional.matched_from_both_sides()
    except NumericalError:
        return np.zeros(conditional.prior.means.shape), np.zeros(conditional.prior.means.shape)
    matched = gaussian.sites.own_weights
    weight = matched.copy()
    if structure.names[-1] == "mu":
        # What the mean can absorb of an observation says nothing about the other parameters.
        leverage = weight[:, -1] * gaussian.variances[:, -1]
        weight[:, :-1] *= (1 - leverage[:, None]) ** 2
    return weight, gaussian.pull + weight * gaussian.predictors


def _run(structure: Structure, values: Values, particles: int, seed: int) -> Array:
    plain = PredictiveFilter(structure.series, as_draw(values), Resolution())
    offsets = {name: offset[:, 0] for name, offset in plain.offsets().items()}
    weight, shift = _sites(structure, values)
    shift = shift - weight * np.column_stack([offsets[name] for name in structure.names])
    rng = np.random.default_rng(seed)
    observer = Observer(structure.response, structure.names, offsets, rng)
    return lookahead_filter(_stages(plain), (weight, shift), observer, particles, rng)
