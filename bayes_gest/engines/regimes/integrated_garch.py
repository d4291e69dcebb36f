"""Unknown change points integrated out of the exact GARCH model with states.

A mixture over both the regimes and the GARCH variances would be too large. So each node has the
exact filter to itself, run over the whole series, and a new regime takes that filter over as it
stands. A filter forgets its past, so this is wrong only for some times after a change. That error
is measured along each draw's own change points, and taken off.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
from scipy.stats import norm

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.draws import count_draws, each_draw, take
from bayes_gest.engines.garch.filters import GaussianSum
from bayes_gest.engines.garch.resolution import LADDER
from bayes_gest.engines.regimes.garch_scores import IntegratedGarchRegimes
from bayes_gest.engines.regimes.integrated import ForwardPass, IntegratedLinear, resolve_integrated
from bayes_gest.engines.regimes.nodes import RegimeQuadrature
from bayes_gest.filtering.accuracy import scored_times, spaced, tolerance
from bayes_gest.kernels.garch.problem import Predictions
from bayes_gest.kernels.regimes.forward import forward_independent
from bayes_gest.processes.switching.change_parameters import COUNT
from bayes_gest.processes.switching.layout import in_regime
from bayes_gest.structure import Engine, Paths, Resolved

# Seconds as `ExactFilter.seconds` estimates them.
_NODE_SECONDS = 15.0
_SCORING_SECONDS = 8.0
_FEWEST_DRAWS = 32


class ExactAtNodes(IntegratedLinear):
    """It has an exact filter at each node of ``merged``.

    The nodes' filters are run once, at the shared parameters of a ``typical`` draw. Filtered paths
    are those of ``merged``.
    """

    given: IntegratedGarchRegimes

    def __init__(self, merged: IntegratedLinear, typical: Values) -> None:
        super().__init__(merged.given, merged.quadrature, merged.nodes)
        self._merged = merged
        self._typical = typical
        self._node_values, self._log_weights = merged.rule(typical)
        example = self.given.exact_filter(typical)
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
        filter_ = self.given.exact_filter({**values, **switching, COUNT: 1}, with_cdf=in_full)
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

    def _from_first(self, first: Predictions) -> ForwardPass:
        """Run the forward algorithm, with the ``first`` regime's own filter at node 0."""
        emission = self._at_nodes[0].copy()
        emission[:, 0] = first.log_density
        log_density, staying, drawn = forward_independent(
            emission, self._log_weights, self.chain, self._min_length, self._or_zeros(None)
        )
        return ForwardPass(log_density, staying, drawn, self._node_values, self._log_weights)

    def _forward(
        self, values: Values, uniforms: Array | None = None, *, in_full: bool = False
    ) -> ForwardPass:
        regime = in_regime(values, self.parameters.switching, 0)
        first = self._filter_in_regime(regime, values, in_full=True)
        steps = self._at_nodes[1].copy()
        steps[:, :, 0] = first.innovation, first.variance, first.cdf
        return self._from_first(first)._replace(details=tuple(steps))

    def _log_densities(self, forward: ForwardPass, *, by_time: bool) -> Array:
        """Return normal ones, by which the earlier series of a row reweight the nodes."""
        errors, variances, _ = forward.details
        return np.asarray(np.nan_to_num(norm.logpdf(errors, scale=np.sqrt(variances)), nan=0.0))

    def _node_steps(self, forward: ForwardPass, *, by_time: bool) -> Sequence[Array]:
        errors, variances, cdfs = forward.details
        return self.observations.values[:, None] - errors, variances, cdfs, cdfs

    def one_step_density(self, draws: Draws) -> Array:
        switching = self.parameters.switching

        def uncorrected(values: Values) -> Array:
            """Return the densities, less those that the same method gives the draw's own path."""
            first = self._filter_in_regime(in_regime(values, switching, 0), values)
            index = self.given.timeline(values).index
            along_path = first.log_density.copy()
            for regime in range(1, index[-1] + 1):
                later = self._filter_in_regime(in_regime(values, switching, regime), self._typical)
                along_path[index == regime] = later.log_density[index == regime]
            return np.asarray(self._from_first(first).log_density - along_path)

        return np.asarray(each_draw(uncorrected, draws) + self.given.one_step_density(draws))

    density_by_time = one_step_density

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        return self._merged.filtered(draws, rng)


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
