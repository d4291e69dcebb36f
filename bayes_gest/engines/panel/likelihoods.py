"""The ways to integrate a panel's states out."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import each_draw
from bayes_gest.engines.latent.layers.solver import Solver, signal_of
from bayes_gest.engines.latent.structure import PanelStructure
from bayes_gest.engines.panel.approximations import Approximations
from bayes_gest.engines.panel.predictive import PanelFilter
from bayes_gest.families import get
from bayes_gest.inference.records import Likelihood
from bayes_gest.parameters import Parameters
from bayes_gest.structure.response import Response


def choices(structure: PanelStructure) -> Mapping[str, Callable[[], Likelihood]]:
    """Return the likelihoods by name, the default first."""
    if structure.is_gaussian or not structure.layers:
        return {"exact": partial(_exact, structure)}
    return approximations(structure).by_name()


def approximations(structure: PanelStructure) -> Approximations:
    """Return the likelihoods of a panel whose states cannot be integrated out exactly."""
    return Approximations(structure, _cost(structure))


def _cost(structure: PanelStructure) -> float:
    """Return roughly the microseconds that it takes to solve for the states once."""
    n = len(structure.response.y)
    total = 400.0
    for part in structure.dynamic.values():
        dense = sum(x.count for x in part.layers[:-1])
        m = max(x.size for x in part.layers)
        total += 400 * len(part.layers) + n * m * (0.1 * m + 0.01 * dense) + 3e-5 * dense**3
    return total


def _exact(structure: PanelStructure) -> Likelihood:
    def evaluate(values: Values) -> float:
        if not structure.layers:
            return float(structure.response.log_density(structure.offsets(values)).sum())
        mu = structure.parts["mu"]
        solver = Solver(mu.chains(values, flat=True), structure.noise(values))
        return solver.log_likelihood(structure.response.y - mu.offset(values)) + mu.volume

    return Likelihood(evaluate, cost=_cost(structure))


def gaussian_ratios(structure: PanelStructure, earlier: PanelStructure, draws: Draws) -> Array:
    """Return each draw's log-density of the rows after the ``earlier`` ones, given its shocks."""

    def total(panel: PanelStructure, values: Values, rows: int) -> float:
        mu = panel.parts["mu"]
        chains = mu.chains(values, flat=True)
        shocks = [values[x.key][:, None] for x in mu.layers if x.key in values]
        y = panel.response.y - mu.offset(values)
        if shocks:
            y = y - signal_of(chains[: len(shocks)], shocks)[:, 0]
        noise = panel.noise(values)
        whole, before = (
            Solver(chains[len(shocks) :], np.where(np.arange(len(y)) < end, noise, np.nan))
            for end in (len(y), rows)
        )
        return whole.log_likelihood(y) - before.log_likelihood(y)

    return each_draw(
        lambda values: np.array(total(structure, values, len(earlier.response.y))), draws
    )


def diffuse_rows(structure: PanelStructure, parameters: Parameters) -> Array:
    """Mark the rows whose predictors, given the earlier times, still widen with the start."""
    draw = parameters.draws_at(parameters.start()[None])
    marks = np.zeros(len(structure.response.y), bool)
    normal = Response(get("normal"), structure.response.y * 0.0)
    for part in structure.dynamic.values():
        gaussian = replace(structure, response=normal, parts={"mu": part}, is_gaussian=True)
        values = draw | {"sigma": part.predictor.scale.size}
        filters = (PanelFilter(gaussian, values, exact=False, wider=x) for x in (1e2, 1e3))
        narrow, wide = (filter_.one_step_fields(len(marks))[1, 0] for filter_ in filters)
        marks |= wide > 10 * narrow
    return marks
