"""Draws in chains, and how to pass them to an engine in bounded memory."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import batches, stack_batches, take
from bayes_gest.errors import NumericalError, warn
from bayes_gest.inference.records import Trace
from bayes_gest.results.labelled import trace_shape
from bayes_gest.structure import Engine

MOST_NUMBERS = 2**25
"""The size of a result that has a value for each draw and time: 268 MB."""

CHUNK_NUMBERS = 2**20
"""The size of one (draws, times, series) array in a call to an engine."""


def chunk_size(width: int) -> int:
    """Return how many draws to take at a time, for work that takes ``width`` numbers for each."""
    return CHUNK_NUMBERS // width


@dataclass(frozen=True, eq=False)
class Sample:
    """Draws along one axis, chain after chain. ``labels`` number the draws within a chain."""

    draws: Draws
    chains: int
    labels: Array

    @classmethod
    def of(cls, engine: Engine, trace: Trace) -> "Sample":
        """Lay a trace's chains end to end, and add the fixed parameters."""
        chains, length = trace_shape(trace)
        draws = {}
        for name, values in {**trace.parameters, **trace.latent}.items():
            if name in trace.parameters and not np.isfinite(values).all():
                raise NumericalError(f"Some draws of `{name}` are not finite. Narrow its prior.")
            draws[name] = values.reshape(chains * length, *values.shape[2:])
        return cls(engine.parameters.broadcast(draws, chains * length), chains, np.arange(length))

    @classmethod
    def repeat(cls, values: Mapping[str, Array], count: int) -> "Sample":
        """Make one chain that stays at the given values."""
        draws = {k: np.broadcast_to(v, (count, *np.shape(v))) for k, v in values.items()}
        return cls(draws, 1, np.arange(count))

    def __len__(self) -> int:
        return self.chains * len(self.labels)

    def by_chain(self, values: Array) -> Array:
        """Split a leading axis of draws into (chain, draw)."""
        return values.reshape(self.chains, len(self.labels), *values.shape[1:])

    def at_most(self, count: int) -> "Sample":
        """Keep evenly spaced draws, at least one from each chain."""
        stride = -(-len(self.labels) // max(count // self.chains, 1))
        if stride == 1:
            return self
        kept = self.by_chain(np.arange(len(self)))[:, ::stride].ravel()
        return Sample(take(self.draws, kept), self.chains, self.labels[::stride])

    def within_memory(self, width: int, what: str, room: int = 1, advice: str = "") -> "Sample":
        """Thin the draws, and say so, if ``width`` numbers for each would be too many.

        ``room`` is how many times the usual limit they may take.
        """
        kept = self.at_most(room * MOST_NUMBERS // width)
        if len(kept) < len(self):
            loss = (
                f"Only {len(kept):,} evenly spaced draws of the {len(self):,} are kept in {what}, "
                f"because all of them would take {8e-9 * width * len(self):.2g} GB."
            )
            warn(f"{loss} {advice}".rstrip())
        return kept

    def chunks(self, width: int) -> Iterator[Draws]:
        """Yield a few draws at a time, for work that takes ``width`` numbers for each."""
        return batches(self.draws, chunk_size(width))

    def collect[K](
        self, function: Callable[[Draws], Mapping[K, Array]], width: int
    ) -> dict[K, Array]:
        """Apply a function to the chunks, and join its arrays along the axis of draws."""
        return stack_batches(function, self.draws, chunk_size(width))
