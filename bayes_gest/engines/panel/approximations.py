"""The likelihoods of a panel that is not Gaussian, and the checks that lead from each to the next.

Laplace's approximation gives way to quadrature where each unit has one random effect, and otherwise
to importance sampling. Where the weights of that degenerate, as they do on long series, it gives
way to the filter, and the filter to particles.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import as_draw, each_draw
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.engines.latent.structure import PanelStructure
from bayes_gest.engines.panel.grid import has_one_effect, log_likelihood_on_grid, needed_nodes
from bayes_gest.engines.panel.laplace import PanelConditional, PanelGaussian, importance_cost
from bayes_gest.engines.panel.particles import particles_of
from bayes_gest.engines.panel.predictive import PanelFilter, cost
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.accuracy import LAPLACE_SLACK, laplace_words, tolerance
from bayes_gest.filtering.correction import PARTICLES, find_correction, particle_likelihood
from bayes_gest.inference.records import AUTO, Likelihood, Verdict
from bayes_gest.structure.wide_start import WideStartLikelihoods

_FLAT_ADVICE = (
    "A flat start needs data that bound it, which they do not if all of a series' counts are 0. "
    "`fit()` has a proper start."
)
_FAILURES = NumericalError, np.linalg.LinAlgError
# Importance sampling is trusted while its standard error is below this, with so many batches.
_NOISIEST = 0.3
_MOST_BATCHES = 4
# Several predictors are drawn apart, so their weights have heavier tails than the error shows.
_NOISIEST_OF_SEVERAL = 0.15
_FILTER_ROUGHNESS = 0.005
_MOST_FILTER_SECONDS = 0.3


class Approximations(WideStartLikelihoods):
    """A panel's approximate likelihoods. ``solve_cost`` is the microseconds of one solve."""

    def __init__(self, structure: PanelStructure, solve_cost: float) -> None:
        self.structure = structure
        self.solve_cost = solve_cost
        self.rows = ~np.isnan(structure.response.y)
        self.allowed = tolerance(len(structure.response.rows))
        self._noisiest = _NOISIEST if len(structure.dynamic) == 1 else _NOISIEST_OF_SEVERAL
        self._particles = particles_of(structure, wider=1.0)

    def by_name(self) -> Mapping[str, Callable[[], Likelihood]]:
        """Return the likelihoods by name, as `Engine.likelihoods` does."""
        choices: dict[str, Callable[[], Likelihood]] = {
            AUTO: self.automatic,
            "laplace": self.laplace,
            "importance": self.importance,
            "filter": self.filter,
        }
        if has_one_effect(self.structure):
            choices["quadrature"] = self.quadrature
        if self._particles is not None:
            choices[PARTICLES] = self.particles
        return choices

    def _start_squares(self, values: Values) -> Array:
        mu = self.structure.parts["mu"]
        if not any(layer.diffuse for layer in mu.layers):
            return np.zeros(0)
        try:
            solver, _, means = PanelConditional(self.structure, values, flat=True).matched()[0][
                "mu"
            ]
        except _FAILURES:
            return np.zeros(0)
        deviations = solver.deviations(np.random.default_rng(0).standard_normal((solver.width, 16)))
        by_layer = zip(mu.layers, means, mu.centres(values), deviations, strict=True)
        squares = [
            ((mean - centre + deviation)[layer.flat_places.ravel()] ** 2).mean(axis=1)
            for layer, mean, centre, deviation in by_layer
        ]
        return np.concatenate(squares)

    def _stretched(self, factor: float) -> Self:
        mu = copy.copy(self.structure.parts["mu"])
        mu.layers = [copy.copy(layer) for layer in mu.layers]
        for layer in mu.layers:
            layer.wide = factor * layer.wide
        parts = {**self.structure.parts, "mu": mu}
        return type(self)(replace(self.structure, parts=parts), self.solve_cost)

    def automatic(self) -> Likelihood:
        """Return Laplace's approximation, with a check that may lead on from it."""
        return self.laplace()._replace(check=self._check_laplace, advice=_FLAT_ADVICE)

    def laplace(self) -> Likelihood:
        """Return Laplace's approximation. Each search for the mode starts from the last."""
        last: dict[str, PanelGaussian] | None = None

        def evaluate(values: Values) -> float:
            nonlocal last
            try:
                last, value = PanelConditional(self.structure, values, flat=True).mode(last)
            except _FAILURES:
                return np.nan
            return value

        advice = f"Laplace's method needs a smooth density: else leave `method` out. {_FLAT_ADVICE}"
        return Likelihood(
            evaluate, advice=advice, cost=8 * self.solve_cost, exact=False, method="laplace"
        )

    def quadrature(self, nodes: int = 201) -> Likelihood:
        """Return the integral over each unit's one effect, whose check may take more nodes."""

        def check(values: Values | None) -> Verdict:
            needed = 0 if values is None else needed_nodes(self.structure, values)
            if needed == np.inf:  # an effect far out in its prior's tail
                return Verdict(self.importance(goes_on=True))
            return Verdict(self.quadrature(int(2 * needed)) if needed > nodes else None)

        return Likelihood(
            partial(log_likelihood_on_grid, self.structure, nodes=nodes),
            rough=self.laplace(),
            cost=500 + 0.05 * nodes * len(self.rows),
            check=check,
            method="quadrature",
        )

    def _sampled(self, values: Values, batches: int = 1) -> tuple[float, float]:
        """Return the importance-sampling estimate and its standard error, or NaN."""
        conditional = PanelConditional(self.structure, values, flat=True)
        try:
            return conditional.importance(conditional.matched()[0], batches)
        except _FAILURES:
            return np.nan, np.nan

    def importance(
        self, batches: int = 1, noise: float = 0.05, *, goes_on: bool = False
    ) -> Likelihood:
        """Return importance sampling. If it ``goes_on``, the filter may follow."""

        def check(values: Values | None) -> Verdict:
            if values is None:
                return Verdict(self.filter(goes_on=True) if goes_on else None)
            value, error = self._sampled(values, batches)
            if error > self._noisiest:
                value, error = self._sampled(values, 4 * _MOST_BATCHES)
            if error <= self._noisiest:
                return Verdict(error=error, value=value)
            if goes_on:
                return Verdict(self.filter(goes_on=True))
            problem = (
                f"The log-likelihood has a Monte Carlo error of at least {error:.2g}: a few draws "
                "carry nearly all the weight. Leave `method` out, and one that passes its check is "
                "chosen."
            )
            return Verdict(error=error, problem=problem, value=value)

        return Likelihood(
            lambda values: self._sampled(values, batches)[0],
            rough=self.laplace(),
            cost=batches * importance_cost(self.structure) + 30 * self.solve_cost,
            exact=False,
            # The same normals serve all values, so most of the error is shared between them.
            noise=max(0.3 * noise, 0.005),
            check=check,
            method="importance",
        )

    def _filtered(self, draws: Draws) -> Array:
        """Return the filter's log densities (S, N) of each time's rows, at the first of them."""
        exact = cost(self.structure, exact=True)[0] < _MOST_FILTER_SECONDS
        return PanelFilter(self.structure, draws, exact=exact, wider=1.0).totals()

    def _flat_gain(self, values: Values) -> float:
        """Return what the log-likelihood gains when a flat start replaces the wide one."""
        if not any(layer.diffuse for layer in self.structure.layers):
            return 0.0
        wide, flat = (
            PanelConditional(self.structure, values, flat=is_flat) for is_flat in (False, True)
        )
        gain = sum(part.volume for part in self.structure.dynamic.values())
        try:
            for name, (solver, y, _) in wide.matched()[0].items():
                noise = np.where(solver.seen, solver.noise, np.nan)
                moved = y + wide.offsets[name] - flat.offsets[name]
                gain += Solver(flat.chains[name], noise).log_likelihood(moved)
                gain -= solver.log_likelihood(y)
        except _FAILURES:
            return np.nan
        return float(gain)

    def _filter_error(self, values: Values) -> float:
        """Return the filter's log-likelihood less that of particles, or 0 if they show no gap."""
        if self._particles is None:
            return 0.0
        terms = find_correction(self._particles, self._filtered, as_draw(values), self.rows).terms
        return 0.0 if terms is None else -float(terms.sum())

    def filter(self, *, goes_on: bool = False) -> Likelihood:
        """Return the likelihood of the filter that keeps the states Gaussian."""

        def many(draws: Draws) -> Array:
            return np.asarray(self._filtered(draws).sum(axis=1) + each_draw(self._flat_gain, draws))

        def check(values: Values | None) -> Verdict:
            if values is None:
                return Verdict()
            error = self._filter_error(values)
            if goes_on and abs(error) > LAPLACE_SLACK * self.allowed:
                return Verdict(self.particles(values))
            problem = laplace_words(error, int(self.rows.sum()), "The filter")
            return Verdict(problem=problem if abs(error) > self.allowed else None)

        likelihood = Likelihood(
            lambda values: float(many(as_draw(values))[0]),
            rough=self.laplace(),
            many=many,
            cost=1e6 * cost(self.structure, exact=False)[0] + 30 * self.solve_cost,
            exact=False,
            noise=_FILTER_ROUGHNESS,
            check=check,
            method="filter",
        )
        return self._widening(likelihood, lambda wider, _: wider.filter(goes_on=goes_on))

    def particles(self, near: Values | None = None) -> Likelihood:
        """Return the particle filter's likelihood."""
        assert self._particles is not None
        gain = self._flat_gain
        rough = self.laplace()
        likelihood = particle_likelihood(self._particles, self.rows, gain, rough, near)
        return self._widening(likelihood, Approximations.particles)

    def _finer(self, values: Values) -> tuple[float, Likelihood]:
        """Return a more exact log-likelihood than Laplace's, and the likelihood to go on to."""
        nodes = needed_nodes(self.structure, values) if has_one_effect(self.structure) else np.inf
        if nodes < np.inf:
            finer = self.quadrature(int(2 * nodes))
            return finer.evaluate(values), finer
        batches = 1
        value, error = self._sampled(values)
        if self._noisiest < error < self._noisiest * _MOST_BATCHES**0.5:
            batches = _MOST_BATCHES
            value, error = self._sampled(values, _MOST_BATCHES)
        if error <= self._noisiest:
            return value, self.importance(batches, error, goes_on=True)
        covering = self.covering(values)
        value = covering.filter().evaluate(values) - covering._filter_error(values)
        return value, covering.filter(goes_on=True)

    def laplace_error(self, values: Values) -> float:
        """Return Laplace's log-likelihood less a more exact one."""
        return self.laplace().evaluate(values) - self._finer(values)[0]

    def _check_laplace(self, values: Values | None) -> Verdict:
        laplace = np.nan if values is None else self.laplace().evaluate(values)
        if values is None or np.isnan(laplace):
            if has_one_effect(self.structure):
                return Verdict(self.quadrature())
            return Verdict(None if self._has_open_start() else self.filter(goes_on=True))
        reference, finer = self._finer(values)
        # Quadrature is cheap, and Laplace's error biases the spread however many units there are.
        allowed = 1.0 if finer.method == "quadrature" else self.allowed
        return Verdict(None if abs(laplace - reference) <= LAPLACE_SLACK * allowed else finer)

    def _has_open_start(self) -> bool:
        """Tell whether a flat start may be what Laplace's method failed on, and not a kink."""
        has_flat_start = any(layer.diffuse for layer in self.structure.layers)
        is_in_shape = any(name in self.structure.dynamic for name in ("nu", "tau"))
        return has_flat_start and (self.structure.response.family.discrete or is_in_shape)
