"""The paths of one series, for many draws at once.

A fit of one series keeps each predictor's first state and later shocks, as `WhitenedStates` does.
"""

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import stack_batches
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.structure import Paths
from bayes_gest.structure.whitened import WhitenedStates

_MOST_HELD = 2**18


class SeriesDrawer:
    """Turns those latent arrays into paths."""

    def __init__(self, structure: Structure) -> None:
        assert structure.series is not None
        self.structure = structure
        self.series = structure.series
        self.parts = {name: WhitenedStates(part) for name, part in self.series.dynamic.items()}
        # How many draws' whole states to hold at once.
        self._batch = _MOST_HELD // (structure.n * max(self.series.size, 1))

    def has_shocks(self, draws: Draws) -> bool:
        """Tell whether some draws hold the states. Those of an estimate do not."""
        return all(part.key in draws for part in self.parts.values())

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        """Return each term's path and each distribution parameter's."""

        def of_batch(batch: Draws) -> Paths:
            states = {name: part.path(batch) for name, part in self.parts.items()}
            return self.structure.with_parameter_paths(batch, self.series.paths(batch, states))

        return stack_batches(of_batch, draws, self._batch)

    def last_states(self, draws: Draws) -> dict[str, Array]:
        """Return each predictor's states (S, m) at the last time."""

        def of_batch(batch: Draws) -> dict[str, Array]:
            return {name: part.path(batch)[:, -1] for name, part in self.parts.items()}

        return stack_batches(of_batch, draws, self._batch)

    def next_states(self, draws: Draws, rng: Rng) -> dict[str, Array]:
        """Draw them one step later, before that time's known inputs."""

        def of_batch(batch: Draws) -> dict[str, Array]:
            return {name: part.next_state(batch, rng) for name, part in self.parts.items()}

        return stack_batches(of_batch, draws, self._batch)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        """Draw the diffuse states' starting values, which stand one step before their first."""
        return {k: v for part in self.parts.values() for k, v in part.starts(draws, rng).items()}

    def standardised_starts(self, draws: Draws) -> dict[str, Array]:
        """Return each predictor's wide starts as standard normals."""
        return {name: part.standardised_start(draws) for name, part in self.parts.items()}
