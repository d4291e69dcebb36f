"""Unknown change points integrated out of the exact GARCH model with states.

A mixture over both the regimes and the GARCH variances would be too large. So each node has the
exact filter to itself, run over the whole series, and a new regime takes that filter over as it
stands. A filter forgets its past, so this is wrong only for some times after a change. That error
is measured along each draw's own change points, and taken off.
"""

from functools import cached_property
from typing import cast

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import count_draws, each_draw, take
from bayes_gest.engines.garch.filters import GaussianSum
from bayes_gest.engines.garch.resolution import LADDER
from bayes_gest.engines.regimes.garch_scores import IntegratedGarchRegimes
from bayes_gest.engines.regimes.integrated import (
    ForwardPass,
    IntegratedLinear,
    mix_normal_steps,
    resolve_integrated,
)
from bayes_gest.engines.regimes.nodes import RegimeQuadrature
from bayes_gest.filtering.accuracy import scored_times, spaced, tolerance
from bayes_gest.kernels.garch.problem import Predictions
from bayes_gest.kernels.regimes.forward import forward_independent
from bayes_gest.processes.switching.change_parameters import COUNT, in_regime
from bayes_gest.structure import Engine, OneStep, Resolved

# Seconds as `ExactFilter.seconds` estimates them.
_NODE_SECONDS = 15.0
_SCORING_SECONDS = 8.0
_FEWEST_DRAWS = 32


class ExactAtNodes:
    """The interface of `Integrated`, with an exact filter at each node of ``merged``.

    The nodes' filters are run once, at the shared parameters of a ``typical`` draw. Filtered paths
    are those of ``merged``.
    """

    def __init__(self, merged: IntegratedLinear, typical: Values) -> None:
        self._merged = merged
        self._typical = typical
        self._given = cast(IntegratedGarchRegimes, merged.given)
        self.observations = merged.observations
        self.parameters = merged.parameters
        self.parts = merged.parts
        self.scored = merged.scored
        self.filtered = merged.filtered
        self._node_values, self._log_weights = merged.rule(typical)
        example = self._given.exact_filter(typical)
        allowed = _NODE_SECONDS / len(self._log_weights)
        affordable = [
            resolution for resolution in LADDER[1:3] if example.seconds(resolution) <= allowed
        ]
        self._resolution: GaussianSum = [LADDER[0], *affordable][-1]
        self.seconds = example.seconds(self._resolution)
        """Roughly what one run of a filter costs."""

    @np.errstate(all="ignore")
    def _filter_in_regime(
        self, regime: Values, values: Values, *, in_full: bool = False
    ) -> Predictions:
        """Filter with one ``regime``'s switching parameters at every time."""
        switching = {name: regime[name][None] for name in self.parameters.switching}
        filter_ = self._given.exact_filter({**values, **switching, COUNT: 1}, with_cdf=in_full)
        return filter_.run(self._resolution, in_full=in_full)[0]

    @cached_property
    def _at_nodes(self) -> tuple[Array, Array]:
        """Each node's log densities (n, J), and innovations, variances and cdfs (3, n, J, p)."""
        densities = []
        steps = []
        for node in range(count_draws(self._node_values)):
            predictions = self._filter_in_regime(
                take(self._node_values, node), self._typical, in_full=True
            )
            densities.append(predictions.log_density)
            steps.append([predictions.innovation, predictions.variance, predictions.cdf])
        emission = np.transpose(densities)
        return np.where(emission < np.inf, emission, -np.inf), np.moveaxis(np.array(steps), 0, 2)

    def _forward(self, first: Predictions) -> ForwardPass:
        emission = self._at_nodes[0].copy()
        emission[:, 0] = first.log_density
        chain = self._merged.chain
        min_length = self.parameters.changes.min_length
        unused = np.zeros(len(emission))
        outputs = forward_independent(emission, self._log_weights, chain, min_length, unused)
        return ForwardPass(outputs[0], outputs[1], outputs[2], self._node_values, self._log_weights)

    def one_step_density(self, draws: Draws) -> Array:
        """Return what `Integrated.one_step_density` does."""
        switching = self.parameters.switching

        def uncorrected(values: Values) -> Array:
            """Return the densities, less those that the same method gives the draw's own path."""
            first = self._filter_in_regime(in_regime(values, switching, 0), values)
            index = self._given.timeline(values).index
            along_path = first.log_density.copy()
            for regime in range(1, index[-1] + 1):
                later = self._filter_in_regime(in_regime(values, switching, regime), self._typical)
                along_path[index == regime] = later.log_density[index == regime]
            return np.asarray(self._forward(first).log_density - along_path)

        return np.asarray(each_draw(uncorrected, draws) + self._given.one_step_density(draws))

    @np.errstate(all="ignore")
    def one_step(self, draws: Draws) -> OneStep:
        """Return the one-step predictive distributions."""

        def fields(values: Values) -> Array:
            regime = in_regime(values, self.parameters.switching, 0)
            first = self._filter_in_regime(regime, values, in_full=True)
            steps = self._at_nodes[1].copy()
            steps[:, :, 0] = first.innovation, first.variance, first.cdf
            return mix_normal_steps(self.observations.values, self._forward(first), *steps)

        mean, variance, _, cdf = each_draw(fields, draws).swapaxes(0, 1)
        return OneStep(mean, variance, np.clip(cdf, 0.0, 1.0), np.clip(cdf, 0.0, 1.0))


def resolve_changes(checked: Resolved, quadrature: RegimeQuadrature, draws: Draws) -> Resolved:
    """Integrate the change points out of an engine that has been checked given them.

    `IntegratedLinear` moves GARCH variances as Omar's filter does. Where that is not the exact
    model to within the tolerance, `ExactAtNodes` takes its place.
    """
    resolved = resolve_integrated(checked, quadrature, draws)
    given = checked.engine
    if not isinstance(given, IntegratedGarchRegimes):
        return resolved
    few = spaced(draws, 6)
    rows = scored_times(given, draws, [given.mu.start_key])
    y = given.observations.values
    omar_densities = each_draw(lambda values: given._filtered(values, y).log_density, few)
    errors = (given.one_step_density(few) - omar_densities)[:, rows].sum(axis=1)
    if np.abs(errors).mean() < 0.5 * tolerance(rows.sum()):
        return resolved
    engine = ExactAtNodes(cast(IntegratedLinear, resolved.engine), take(few, 0))
    runs = 2 + np.mean(given.parameters.count(draws))
    most_draws = max(int(_SCORING_SECONDS / (runs * engine.seconds)), _FEWEST_DRAWS)
    return Resolved(cast(Engine, engine), min(most_draws, resolved.most_draws), resolved.problem)
