"""The response with the missing values integrated out, by way of any engine that is given them."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import as_draw, batches, count_draws, take
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.imputing.covariates import Covariates, MissingValues
from bayes_gest.engines.imputing.expansion import Expansion
from bayes_gest.engines.imputing.probes import Anchor, Colouring, most_within
from bayes_gest.engines.latent.engine import LatentEngine
from bayes_gest.filtering.accuracy import tolerance
from bayes_gest.structure import Engine

_NUMBERS_AT_ONCE = 2**20
_FIRST_NUMBERS = 2**12
"""The first colouring has as many colours as make so many numbers over the rows."""
_MOST_NUMBERS = 2**22
_ENOUGH_COLOURS = 0.02
"""Colours are doubled until that moves the log-likelihood by less than so many tolerances."""
_MOST_STEPS = 12
_SETTLED = 0.1
"""An anchor has settled once no value moves by so many of its standard deviations."""


class Integral:
    """``engine`` computes given the imputed values. A ``checked`` one has a finer filter.

    If it ``is_linear``, only mu reads the missing values, and is linear in them.
    """

    def __init__(
        self, engine: Engine, checked: Engine, covariates: Covariates, *, is_linear: bool
    ) -> None:
        self.engine = engine
        self.checked = checked
        self.covariates = covariates
        self.n = len(engine.observations)
        is_gaussian = isinstance(engine, GaussianEngine) or (
            isinstance(engine, LatentEngine) and engine.structure.is_gaussian
        )
        self.is_exact = is_linear and is_gaussian
        self._has_states = bool(engine.shared_states()) or any(
            part.size for part in engine.parts.values()
        )
        self.is_static = isinstance(engine, GaussianEngine | LatentEngine) and not self._has_states
        self.reach = max(part.predictor.design.reach for part in engine.parts.values())
        self._first_colours = max(_FIRST_NUMBERS // self.n, 2)
        self.allowed = tolerance(len(engine.observations.rows))

    # Running the engine.

    def given(self, draws: Draws, u: Array) -> dict[str, Array]:
        """Cross some draws' parameters and starting values with values of u (runs, k)."""
        names = [k for k in draws if k in self.engine.parameters or k.endswith("starting values")]
        count = count_draws(draws)
        imputed = {name: np.tile(x, (count, 1)) for name, x in self.covariates.imputed(u).items()}
        return {name: np.repeat(draws[name], len(u), axis=0) for name in names} | imputed

    @np.errstate(all="ignore")
    def run(self, function: Callable[[Draws], Array], draws: Draws, u: Array) -> Array:
        """Return a function's values (S, runs, ..., n), with 0 where nothing is observed."""
        chunks = batches(self.given(draws, u), _NUMBERS_AT_ONCE // self.n)
        values = np.concatenate([function(chunk) for chunk in chunks])
        values = np.where(self.engine.observations.observed, values, 0.0)
        return values.reshape(count_draws(draws), len(u), *values.shape[1:])

    def _locations(self, draws: Draws) -> Array:
        """Return something (S, n) that rises with each row's one-step prediction."""
        engine = self.engine
        if isinstance(engine, FamilyEngine) and not self._has_states:
            return engine.paths(draws, np.random.default_rng(0))["mu"]
        step = engine.one_step(draws)
        return np.where(np.isfinite(step.mean), step.mean, -step.cdf)[..., 0]

    def _errors(self, draws: Draws) -> Array:
        step = self.engine.one_step(draws)
        errors = (self.engine.observations.values - step.mean) / np.sqrt(step.variance)
        return np.asarray(errors[..., 0])

    def in_batches(self, draws: Draws, anchor: Anchor) -> Iterator[Draws]:
        """Yield so few draws at a time that all their probes fit in memory."""
        return batches(draws, _NUMBERS_AT_ONCE // (self.n * (2 * sum(anchor.counts) + 1)))

    def expand(self, draws: Draws, anchor: Anchor, *, by_time: bool = False) -> Iterator[Expansion]:
        """Yield each draw's expansion of `one_step_density`, or of `density_by_time`."""
        density = self.engine.density_by_time if by_time else self.engine.one_step_density
        one_way = anchor.probes(both_ways=False)
        for batch in self.in_batches(draws, anchor):
            if self.is_exact and not by_time:
                at_centre = self.run(density, batch, one_way[:1])[:, 0]
                for pair in zip(at_centre, self.run(self._errors, batch, one_way), strict=True):
                    yield Expansion.of_errors(anchor, *pair)
                continue
            densities = self.run(density, batch, anchor.probes())
            # One value alone needs no sign, and a recursion that has exploded gives none.
            locations = np.zeros((len(densities), len(one_way), self.n))
            is_sound = np.isfinite(densities).all(axis=(1, 2))
            if sum(anchor.counts) > 1 and is_sound.any():
                locations[is_sound] = self.run(self._locations, take(batch, is_sound), one_way)
            for runs, moved in zip(densities, locations, strict=True):
                yield Expansion.of_densities(anchor, runs, anchor.slopes(moved))

    # The anchor.

    @cached_property
    def _most_colours(self) -> tuple[int, ...]:
        """With so many for each covariate, no two values that one row reads have the same."""
        sizes = [len(covariate.unknown) for covariate in self.covariates.each]
        if not self.is_static:
            return tuple(sizes)
        within = [most_within(covariate, self.reach) for covariate in self.covariates.each]
        return tuple(min(size, max(count, 1)) for size, count in zip(sizes, within, strict=True))

    def _counts(self, colours: int) -> tuple[int, ...]:
        return tuple(min(most, colours) for most in self._most_colours)

    def anchor_at(self, centre: Array, sds: Array, colours: int | None = None) -> Anchor:
        """Return an anchor with at most so many colours for each covariate."""
        counts = self._counts(colours or self._first_colours)
        shared = self.engine.shared_states()
        is_tied_by_time = bool(shared) and not any(states.by for states in shared)
        colouring = Colouring.of(self.covariates, counts, by_series=not is_tied_by_time)
        return Anchor(centre, sds, counts, colouring)

    def posterior(self, values: Values, prior: MissingValues, anchor: Anchor) -> MissingValues:
        """Return the distribution of u given all the rows, by `Expansion.posterior`."""
        (expansion,) = self.expand(as_draw(values), anchor)
        return expansion.posterior(prior)

    def stepped(
        self, prior: MissingValues, anchor: Anchor, posterior: MissingValues, share: float = 1.0
    ) -> Anchor:
        """Move an anchor towards its posterior: a Newton step, of at most two prior sds."""
        longest = np.inf if self.is_exact else 2 * prior.sds()
        step = np.clip(share * (posterior.mean - anchor.centre), -longest, longest)
        sds = anchor.sds ** (1 - share) * posterior.sds() ** share
        return anchor._replace(centre=anchor.centre + step, sds=sds)

    def settled(self, values: Values, start: Anchor | None = None) -> tuple[Anchor, MissingValues]:
        """Return an anchor at the posterior of u, with enough colours, and that posterior."""
        prior = self.covariates.prior(values)
        # The prior mean may be a saddle point, as it is for the square of a centred covariate.
        anchor = start or self.anchor_at(prior.mean + prior.sds() / 4, prior.sds())
        while True:
            for step in range(_MOST_STEPS):
                posterior = self.posterior(values, prior, anchor)
                moved = self.stepped(prior, anchor, posterior, 1.0 if step < 4 else 0.5)
                change = np.abs(moved.centre - anchor.centre) + np.abs(moved.sds - anchor.sds)
                if (change < _SETTLED * moved.sds).all() or step == _MOST_STEPS - 1:
                    break
                anchor = moved
            is_large = self.n * sum(anchor.counts) > _MOST_NUMBERS
            if anchor.counts == self._most_colours or is_large:
                return anchor, posterior
            finer = self.anchor_at(anchor.centre, anchor.sds, 2 * max(anchor.counts))
            error = self.posterior(values, prior, finer).log_evidence - posterior.log_evidence
            if abs(error) < _ENOUGH_COLOURS * self.allowed:
                return anchor, posterior
            anchor = finer

    def seconds(self, anchor: Anchor | None = None) -> float:
        """Roughly what one draw's densities take."""
        size = self.covariates.size
        algebra = 3e-3 + self.n * (2e-6 + 3e-8 * size) + 1e-10 * size**3
        counts = self._counts(self._first_colours) if anchor is None else anchor.counts
        return algebra + (1 if self.is_exact else 3) * sum(counts) * self.seconds_a_run

    @property
    def seconds_a_run(self) -> float:
        """Roughly what the engine takes for one draw."""
        if not isinstance(self.engine, LatentEngine):
            return 8e-5 + 2e-7 * self.n
        return 1e-4 + 4e-6 * self.n if self._has_states else 1e-7 * self.n

    # One-step densities.

    def known_rows(self, *, by_time: bool) -> Array:
        """Count the rows that each row is given."""
        steps = self.engine.observations.table.steps
        return np.searchsorted(steps, steps) if by_time else np.arange(self.n)

    def log_densities(self, draws: Draws, anchor: Anchor, *, by_time: bool = False) -> Array:
        """Do as `Engine.one_step_density`, or as `Engine.density_by_time`."""
        known = self.known_rows(by_time=by_time)
        others = (
            self.expand(draws, anchor, by_time=True) if by_time and not self.is_static else None
        )
        result = np.empty((count_draws(draws), self.n))
        at_centre = np.empty(result.shape)
        for index, learnt in enumerate(self.expand(draws, anchor)):
            asked = learnt if others is None else next(others)
            prior = self.covariates.prior(take(draws, index))
            result[index] = learnt.log_densities(prior, known, asked)
            at_centre[index] = asked.at_centre
        if self.checked is not self.engine:
            density = self.checked.density_by_time if by_time else self.checked.one_step_density
            result += self.run(density, draws, anchor.centre[None])[:, 0] - at_centre
        return result
