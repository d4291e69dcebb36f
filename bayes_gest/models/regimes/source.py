"""Draws whose dimension changes with the number of regimes."""

from functools import cached_property

import numpy as np
import xarray as xr

from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Array
from bayes_gest.engines.regimes.engine import RegimeEngine
from bayes_gest.engines.regimes.integrated_garch import resolve_changes
from bayes_gest.engines.regimes.nodes import RegimeQuadrature
from bayes_gest.parameters.densities import log_prior_densities
from bayes_gest.processes.switching.change_parameters import COUNT, RegimeParameters
from bayes_gest.results import criteria, labelled
from bayes_gest.results.checking.residuals import mix_one_step
from bayes_gest.results.convergence import diagnostics, sampling_problems
from bayes_gest.results.scoring import Scores
from bayes_gest.results.source import Sampled, element
from bayes_gest.structure import Resolved

_PROBES = (0.1, 0.3, 0.5, 0.7, 0.9)
"""How far through the series the switching parameters are checked for convergence."""
_MASS_AT_LIMIT = 0.01
_PRIOR_DRAWS = 20_000
_SCREENING_DRAWS = 16
_CHANCE_SURPRISES = 2
_LONGEST_SPIKE = 4


def mask_unused(dataset: xr.Dataset, parameters: RegimeParameters) -> xr.Dataset:
    """Put NaN in the regimes and change points that a draw does not have."""
    if COUNT not in dataset or parameters.changes.is_counted:
        return dataset
    limits = {"regime": dataset[COUNT], "change": dataset[COUNT] - 1}
    return dataset.assign(
        {
            name: array.where(array[dim] < limit)
            for name, array in dataset.items()
            for dim, limit in limits.items()
            if dim in array.dims
        }
    )


class SampledRegimes(Sampled):
    """Convergence is judged on what means the same in every draw."""

    engine: RegimeEngine

    @cached_property
    def counts(self) -> Array:
        """The number of regimes, (chain, draw)."""
        count = self.engine.parameters.count(self.trace.parameters)
        return np.broadcast_to(count, labelled.trace_shape(self.trace))

    @cached_property
    def points(self) -> Array:
        """The change points (chain, draw, most - 1), 0 where unused."""
        points = self.engine.parameters.points(self.trace.parameters)
        return np.broadcast_to(points, (*self.counts.shape, points.shape[-1]))

    def given(self, n_regimes: int | None) -> tuple[int, Array]:
        """Return a count, by default the most probable, and which draws (chain, draw) have it."""
        seen = np.bincount(self.counts.ravel())
        count = int(seen.argmax()) if n_regimes is None else whole_number(n_regimes, "n_regimes")
        if count >= len(seen) or not seen[count]:
            raise ValueError(
                f"No draw has {count} regimes, only {', '.join(map(str, seen.nonzero()[0]))}. To "
                f"study that number, fit the model with `regimes={count}`."
            )
        return count, self.counts == count

    @cached_property
    def invariants(self) -> dict[str, Array]:
        """Quantities (chain, draw) that mean the same whatever the number of regimes."""
        engine = self.engine
        result = {COUNT: self.counts}
        axis = engine.observations.table.axis
        single = engine.parameters.single
        rows = (np.array(_PROBES) * len(axis)).astype(int)
        index = self.sample.by_chain(engine.parameters.regimes_at(self.sample.draws, rows))
        for item in single.free:
            for label, place in item.elements().items():
                values = element(self.trace.parameters[item.name], place)
                if item.name not in engine.parameters.switching:
                    result[label] = values
                    continue
                probed = np.moveaxis(np.take_along_axis(values, index, -1), -1, 0)
                result |= {
                    f"{label} at {axis.label(t)}": x for t, x in zip(rows, probed, strict=True)
                }
        return result

    @cached_property
    def _quadrature(self) -> RegimeQuadrature:
        return RegimeQuadrature(self.engine.parameters, self.sample.draws)

    @cached_property
    def given_changes(self) -> Scores:
        """The one-step densities given each draw's change points, which the sampler reads."""
        return Scores.given_starts(self.engine, self.sample, self.rng("starts"))

    @cached_property
    def scores(self) -> Scores:
        """The one-step densities, with unknown change points integrated out."""
        given = self.given_changes
        if self.engine.breaks is not None:
            return given
        resolved = resolve_changes(given.resolved, self._quadrature, given.sample.draws)
        return Scores(resolved, given.whole_sample, given.rows)

    @cached_property
    def resolved(self) -> Resolved:
        """The engine of `scores` but from a diffuse start, for residuals and filtered paths."""
        given = self.engine.resolved(self.sample.draws)
        if self.engine.breaks is not None:
            return given
        return resolve_changes(given, self._quadrature, self.sample.draws)

    def absorbed(self) -> Array:
        """Mark each surprise, and what follows it for less than a regime must last.

        Given the change points, an outlier looks usual in a short regime of its own.
        """
        n = len(self.engine.observations)
        if self.engine.breaks is not None:
            return np.zeros(n, bool)
        predictive = mix_one_step(self.resolved.engine, self.sample.at_most(_SCREENING_DRAWS))
        tails = 2 * np.minimum(predictive.cdf, 1 - predictive.cdf_below)
        is_surprise = (tails < min(_CHANCE_SURPRISES / tails.size, 0.02)).any(axis=1)
        length = int(np.clip(self.engine.parameters.changes.min_length - 1, 1, _LONGEST_SPIKE))
        table = self.engine.observations.table
        marks = is_surprise.copy()
        for lag in range(1, length):
            earlier = table.before(np.arange(n), lag)
            marks |= (earlier >= 0) & is_surprise[earlier]
        return np.asarray(marks)

    def comparable(self) -> dict[str, Array]:
        is_counted = self.engine.parameters.changes.is_counted
        return super().comparable() if is_counted else self.invariants

    @cached_property
    def log_prior(self) -> dict[str, Array]:
        """Each regime in use adds its factors. The change points' prior counts as the model's."""
        parameters = self.engine.parameters
        draws = self.sample.draws
        single = parameters.single
        changes = parameters.changes
        switching = parameters.switching
        flat = {
            name: draws[name].reshape(-1, *item.shape)
            if name in switching
            else np.repeat(draws[name], changes.most, axis=0)
            for name, item in single.items()
        }
        used = np.arange(changes.most) < self.counts[..., None]
        log_priors = {}
        typical = {} if changes.is_counted else self._typical_log_prior()
        for name, values in log_prior_densities(single, flat).items():
            by_regime = values.reshape(used.shape)
            if name in switching:
                log_priors[name] = np.where(used, by_regime - typical.get(name, 0.0), 0.0).sum(
                    axis=-1
                )
            else:
                log_priors[name] = by_regime[..., 0]
        if changes.is_counted:
            return log_priors
        return {COUNT: changes.log_count(parameters.n)[self.counts], **log_priors}

    def _typical_log_prior(self) -> dict[str, float]:
        """Return the mean of one regime's log prior under that prior.

        Raised to a power, the prior must be normalised again once for each regime, and this is the
        derivative of that log constant. Without it the sensitivity of the number of regimes would
        depend on the data's units.
        """
        single = self.engine.parameters.single
        improper = [p.name for p in single.free if "Flat" in getattr(p.prior, "distribution", "")]
        proper = single.with_priors({name: self.sample.draws[name][0] for name in improper})
        log_priors = log_prior_densities(proper, proper.draw(_PRIOR_DRAWS, self.rng("prior")))
        return {
            name: float(values[np.isfinite(values)].mean()) for name, values in log_priors.items()
        }

    def sampling_problems(self) -> list[str]:
        changes = self.engine.parameters.changes
        if changes.breaks is not None:
            return super().sampling_problems()
        elements = self.elements() if changes.is_counted else self.invariants
        # A count or a position that every draw agrees on is certain, not stuck.
        checked = {k: v for k, v in elements.items() if v.dtype.kind == "f" or np.ptp(v)}
        table = diagnostics(checked)
        discrete = [name for name, values in checked.items() if values.dtype.kind != "f"]
        table.loc[discrete, "ess_tail"] = table.loc[discrete, "ess_bulk"]
        return self._at_limit() + sampling_problems(table, self.trace.stats, self.sample.chains)

    def _at_limit(self) -> list[str]:
        """Say so if the posterior of the count reaches ``max_regimes``."""
        changes = self.engine.parameters.changes
        mass = float(np.mean(self.counts == changes.most))
        if changes.is_counted or mass < _MASS_AT_LIMIT:
            return []
        return [
            f"{mass:.0%} of the posterior is at `max_regimes`, {changes.most}, so the data may "
            "want more regimes. Raise it, or look for outliers and drifts that the model lacks."
        ]

    def groups(self, *, with_log_likelihood: bool) -> dict[str, xr.Dataset]:
        groups = super().groups(with_log_likelihood=with_log_likelihood)
        return groups | {"posterior": mask_unused(groups["posterior"], self.engine.parameters)}

    @cached_property
    def efficiency(self) -> float:
        varying = {k: v for k, v in self.invariants.items() if np.ptp(v)}
        named = {f"x{i}": (("chain", "draw"), values) for i, values in enumerate(varying.values())}
        return criteria.relative_efficiency(xr.Dataset(named))
