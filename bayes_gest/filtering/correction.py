"""Particle filters that measure a deterministic filter's error, or stand in for its likelihood.

The error at each time is averaged over a few draws, and taken from every draw alike. So it moves
the scores, and adds no noise to WAIC's penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import count_draws, take
from bayes_gest.filtering.accuracy import in_words, spaced, tolerance
from bayes_gest.filtering.particles import RUNS
from bayes_gest.inference.records import Likelihood, Verdict

PARTICLES = "particles"
"""The name of the method."""

# In tolerances: an error that is left alone, the noise that is aimed at, and the most allowed.
_NEGLIGIBLE = 0.4
_AIM = 0.2
_MOST_NOISE = 0.5
_FEWEST_PARTICLES = 200
_FIRST_PARTICLES = 1000
_FIRST_DRAWS = 4
_MOST_DRAWS = 16
# Seconds of counted work, and not of the clock, so that a result does not depend on the machine.
_FIRST_SECONDS = 1.0
_SEARCH_SECONDS = 2.5
_PROOF_SECONDS = 5.0
_RUN_SECONDS = 15.0
_ALL_SECONDS = 40.0
_SEARCH_NOISE = 0.2
"""The noise, in nats, at which a search can still place a maximum."""


class Particles(NamedTuple):
    """A model's particle filter."""

    run: Callable[[Values, int, int], Array]
    """Takes values, each run's particles and a seed. Gives one-step log densities (RUNS, n)."""
    seconds: float
    """Roughly what one particle costs over the whole series."""

    def affordable(self, seconds: float) -> int:
        """Return the particles of each run that take about so long."""
        return max(int(seconds / (RUNS * self.seconds)), _FEWEST_PARTICLES)

    @property
    def first(self) -> int:
        """The particles of a first look."""
        return min(self.affordable(_FIRST_SECONDS), _FIRST_PARTICLES)


class Measurement(NamedTuple):
    """One-step log densities (n,) from several runs, and the noise of their sum over some rows."""

    terms: Array
    noise: float
    particles: int


class Correction(NamedTuple):
    """What to add to each time's log density, if anything, and what to warn of."""

    terms: Array | None = None
    problem: str | None = None
    is_precise: bool = False
    """Whether the particles vouch for the densities, once any terms are added."""


def corrected(densities: Array, terms: Array | None) -> Array:
    """Add a correction to densities (S, n), whose rows may be more or fewer than it has."""
    if terms is None:
        return densities
    n = densities.shape[1]
    return densities + np.pad(terms, (0, max(n - len(terms), 0)))[:n]


@np.errstate(all="ignore")
def measure(filter_: Particles, values: Values, rows: Array, count: int, seed: int) -> Measurement:
    """Pool the runs. Their likelihoods are averaged, since those are unbiased and logs are not."""
    runs = filter_.run(values, count, seed) * rows
    terms = np.diff(logsumexp(runs.cumsum(axis=1), axis=0) - np.log(RUNS), prepend=0.0)
    sd = float(np.nan_to_num(runs.sum(axis=1).std(ddof=1), nan=np.inf))
    # The log of a mean of noisy likelihoods is too low, by up to half their logs' variance.
    bias = sd * sd / 2 * min(sd / 4, 1.0)
    return Measurement(terms, float(np.hypot(sd / np.sqrt(RUNS), bias)), count)


def sharpened(
    filter_: Particles,
    values: Values,
    rows: Array,
    measured: Measurement,
    aim: float,
    seconds: float = _RUN_SECONDS,
) -> Measurement:
    """Take more particles, until the noise is below ``aim`` or they would take ``seconds``."""
    most = filter_.affordable(seconds)
    while measured.noise > aim and 1.5 * measured.particles < most:
        growth = np.clip(1.5 * min(measured.noise / aim, 10.0) ** 2, 2.0, 8.0)
        measured = measure(filter_, values, rows, min(int(growth * measured.particles), most), 2)
    return measured


def find_correction(
    filter_: Particles, densities: Callable[[Draws], Array], draws: Draws, rows: Array
) -> Correction:
    """Measure the error of some ``densities`` (S, n) on the marked ``rows``, at a few draws."""
    times = int(rows.sum())
    allowed = tolerance(times)
    draws = spaced(draws, _MOST_DRAWS)
    count = count_draws(draws)
    order = np.argsort(np.arange(count) % _FIRST_DRAWS, kind="stable")
    draws = take(draws, order)
    first = take(draws, 0)
    approximate = np.where(rows, densities(take(draws, slice(1)))[0], 0.0)

    measured = measure(filter_, first, rows, filter_.first, 0)
    error = abs((measured.terms - approximate).sum())
    if error < _NEGLIGIBLE * allowed and measured.noise < _MOST_NOISE * allowed:
        return Correction(is_precise=True)
    aim = _AIM * allowed * np.sqrt(min(count, _FIRST_DRAWS))
    measured = sharpened(filter_, first, rows, measured, aim)
    gaps = [measured.terms - approximate]
    noise = measured.noise
    if not np.isfinite(gaps[0]).all():
        return Correction()
    affordable = int(_ALL_SECONDS / (RUNS * measured.particles * filter_.seconds))
    is_needed = abs(gaps[0].sum()) > _NEGLIGIBLE * allowed and noise < 2 * allowed
    while is_needed and len(gaps) < min(count, affordable):
        batch_end = len(gaps) // _FIRST_DRAWS * _FIRST_DRAWS + _FIRST_DRAWS
        more = take(draws, slice(len(gaps), min(batch_end, affordable)))
        for index, terms in enumerate(np.where(rows, densities(more), 0.0)):
            again = measure(filter_, take(more, index), rows, measured.particles, len(gaps))
            gaps.append(again.terms - terms)
        # The spread over draws holds both the particles' noise and the error's own variation.
        spread = max(float(np.sum(gaps, axis=1).std(ddof=1)), measured.noise)
        noise = spread / np.sqrt(len(gaps))
        is_needed = noise > 1.5 * _AIM * allowed
    return _judged(np.mean(gaps, axis=0), noise, times)


def _is_beyond_doubt(gap: float, noise: float, allowed: float) -> bool:
    """Tell whether the particles' total less a filter's is out of bounds, for all their noise."""
    # However noisy the runs are, their mean is e^4 times too high less than one time in 50.
    doubt = min(2 * noise, 4.0) if gap > 0 else 3 * noise
    return abs(gap) > allowed + doubt


def proven_error(total: float, filter_: Particles, values: Values, rows: Array) -> float:
    """Return a filter's total less the particles', or 0 unless that is proven too large."""
    allowed = tolerance(int(rows.sum()))
    measured = measure(filter_, values, rows, filter_.first, 0)
    gap = float(measured.terms.sum()) - total
    if abs(gap) > allowed and not _is_beyond_doubt(gap, measured.noise, allowed):
        measured = sharpened(filter_, values, rows, measured, _AIM * allowed, _PROOF_SECONDS)
        gap = float(measured.terms.sum()) - total
    return -gap if _is_beyond_doubt(gap, measured.noise, allowed) else 0.0


def _judged(terms: Array, noise: float, times: int) -> Correction:
    """Keep a correction that is precise, or that is needed beyond doubt."""
    allowed = tolerance(times)
    total = float(terms.sum())
    if noise <= _MOST_NOISE * allowed:
        is_negligible = abs(total) < _NEGLIGIBLE * allowed
        return Correction(None if is_negligible else terms, is_precise=True)
    if not _is_beyond_doubt(total, noise, allowed):
        return Correction()
    return Correction(
        terms,
        f"The filter behind the one-step densities was {in_words(np.array([-total]), times)}. A "
        f"particle filter has corrected it, but only to within about {noise:.2g} nats in the time "
        "allowed, so do not rank models on a smaller difference. Look for a jump or an outlier "
        "that the model can hardly explain, and give it a term or a heavier tail.",
    )


def particle_likelihood(
    filter_: Particles,
    rows: Array,
    flat_gain: Callable[[Values], float],
    rough: Likelihood,
    near: Values | None = None,
) -> Likelihood:
    """Return the particles' likelihood, with enough of them for a search ``near`` some values.

    Its check gives the value again from fresh particles, and more of them as needed. ``flat_gain``
    is what the log-likelihood gains when a flat start replaces the filter's.
    """
    allowed = tolerance(int(rows.sum()))
    count = filter_.first
    noise = _SEARCH_NOISE
    if near is not None:
        measured = measure(filter_, near, rows, count, 0)
        measured = sharpened(filter_, near, rows, measured, 1.5 * _SEARCH_NOISE, _SEARCH_SECONDS)
        count = measured.particles
        noise = max(measured.noise, _SEARCH_NOISE)

    def evaluate(values: Values) -> float:
        return float(measure(filter_, values, rows, count, 0).terms.sum()) + flat_gain(values)

    def check(values: Values | None) -> Verdict:
        if values is None:
            return Verdict()
        measured = measure(filter_, values, rows, count, 1)
        if near is None and measured.noise > 3 * _SEARCH_NOISE:
            return Verdict(particle_likelihood(filter_, rows, flat_gain, rough, values))
        measured = sharpened(filter_, values, rows, measured, _AIM * allowed)
        problem = (
            f"The log-likelihood has a Monte Carlo error of about {measured.noise:.2g} nats, with "
            "as many particles as time allows. Look for a jump or an outlier that the model can "
            "hardly explain, and give it a term or a heavier tail; or use `fit()`."
        )
        return Verdict(
            error=measured.noise,
            problem=None if measured.noise <= _MOST_NOISE * allowed else problem,
            value=float(measured.terms.sum()) + flat_gain(values),
        )

    return Likelihood(
        evaluate,
        rough=rough,
        cost=1e6 * RUNS * count * filter_.seconds,
        exact=False,
        noise=noise,
        check=check,
        method=PARTICLES,
    )
