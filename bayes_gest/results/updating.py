"""Carry draws on to new rows by importance sampling."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import take
from bayes_gest.errors import warn
from bayes_gest.inference.records import ENERGY, Trace
from bayes_gest.inference.weights import smooth_weights
from bayes_gest.results.labelled import trace_shape
from bayes_gest.results.sample import CHUNK_NUMBERS, Sample
from bayes_gest.structure import Engine

SOURCE = "source_draw"
"""The sample statistic that says which of the sampler's draws a resampled one is."""

FROM_PYMC = "pymc"
"""The method of draws that `Model.from_idata` was given."""

LEAST_DRAWS = 25
"""Pareto smoothing fits a tail of five draws to the largest fifth."""

_LEAST_EFFECTIVE_SHARE = 0.2
"""Weights with a light tail can still sit on too few draws."""


@dataclass(frozen=True, eq=False)
class Weighted:
    """A sampler's own draws, weighted for the rows that came later.

    Every update starts from these and not from resampled draws, so that Pareto k judges all the
    rows since the last sampling, and the noise of resampling does not build up.
    """

    trace: Trace
    log_ratios: Array
    memory: Draws = field(default_factory=dict)

    @classmethod
    def equally(cls, trace: Trace) -> "Weighted":
        """Start from a fresh trace."""
        chains, draws = trace_shape(trace)
        return cls(trace, np.zeros(chains * draws))

    def updated(self, engine: Engine, start: int, rng: Rng) -> "Weighted | None":
        """Weight the draws for the engine's rows from ``start`` on, if the engine can."""
        sample = Sample.of(engine, self.trace)
        # An engine that remembers where it stopped works on the new rows alone.
        rows = len(engine.observations) - (start if self.memory and not self.trace.latent else 0)
        size = max(CHUNK_NUMBERS // (rows * len(engine.observations.names)), 1)
        parts = []
        for first in range(0, len(sample), size):
            chunk = slice(first, first + size)
            draws = take(sample.draws, chunk)
            part = engine.update(start, draws, take(self.memory, chunk), rng)
            if part is None:
                return None
            parts.append(part)
        ratios, latent, memory = zip(*parts, strict=True)
        by_chain = {name: sample.by_chain(values) for name, values in _join(latent).items()}
        trace = Trace(self.trace.parameters, self.trace.stats, by_chain, self.trace.attrs)
        return Weighted(trace, self.log_ratios + np.concatenate(ratios), _join(memory))

    def resampled(self) -> Trace | None:
        """Return equally weighted draws, or None if the weights cannot be trusted."""
        found = resampled_positions(self.log_ratios, self.trace)
        return None if found is None else select(self.trace, *found)


def resampled_positions(log_ratios: Array, trace: Trace) -> tuple[Array, float] | None:
    """Resample some of a trace's draws by their ratios, and add Pareto k; or None if they fail."""
    log_weights, pareto_k = smooth_weights(log_ratios)
    weights = np.exp(log_weights)
    count = len(log_weights)
    largest_k = min(1 - 1 / np.log10(max(count, 10)), 0.7)
    if count < LEAST_DRAWS and trace.parameters:
        return None
    if pareto_k > largest_k or 1 / (weights @ weights) < _LEAST_EFFECTIVE_SHARE * count:
        return None
    # Systematic resampling keeps the draws in order, so copies lie side by side, and the
    # effective sample size of the result shows what they cost.
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count), pareto_k


def select(trace: Trace, kept: Array, pareto_k: float) -> Trace:
    """Fill the chains again with the draws at the given positions, counted across chains."""
    kept = kept.reshape(trace_shape(trace))
    where = np.unravel_index(kept, kept.shape)
    parameters = {name: values[where] for name, values in trace.parameters.items()}
    latent = {name: values[where] for name, values in trace.latent.items()}
    stats = {}
    for name, values in trace.stats.items():
        if name == ENERGY:
            stats[name] = values
        elif values.dtype == bool:
            stats[name] = _moved_flags(values, kept)
        else:
            stats[name] = values[where]
    return Trace(parameters, stats | {SOURCE: kept}, latent, {**trace.attrs, "pareto_k": pareto_k})


def _moved_flags(flags: Array, kept: Array) -> Array:
    """Raise each flag once, at its draw's first copy or else at the next draw that is kept.

    A divergence is a fact about the run, whatever weight its draw comes to have.
    """
    positions = np.searchsorted(kept.ravel(), np.flatnonzero(flags))
    moved = np.zeros(flags.shape, bool)
    moved.flat[np.minimum(positions, flags.size - 1)] = True
    return moved


def sampling_options(trace: Trace) -> dict[str, Any]:
    """Return the arguments of ``fit`` that made a trace, all but the seed."""
    chains, draws = trace_shape(trace)
    if trace.attrs["method"] == FROM_PYMC:
        warn(
            "These draws came from PyMC. Where the model must be sampled again, `fit` does that, "
            "without anything that was added to the built model."
        )
        return {"chains": chains, "draws": None, "method": None}
    known = [name for name in ("method", "tune", "target_accept") if name in trace.attrs]
    length = None if "thin" in trace.attrs else draws
    return {"chains": chains, "draws": length, **{name: trace.attrs[name] for name in known}}


def _join(parts: tuple[Draws, ...]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
