"""The particle filter: several seeded runs side by side, as a check on a deterministic filter.

At each row it predicts, resamples, lets each child draw what is new, and weights it. A model may
have several proposals, and a lookahead psi: each particle's rough likelihood of the rows to come.
Some children then descend from the filter's weights W, and others from W psi, so that paths which
only later data will favour are kept alive. Each is weighted against the mixture of all the
proposals. The weights are therefore the filter's own, for any psi, and each row's one-step density
is their mean.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.kernels.mixture.resampling import resample_runs

RUNS = 6


class Proposal(NamedTuple):
    """One way to draw children. ``share`` is relative to those of the model's other proposals."""

    share: int
    looks_ahead: bool = False


class ParticleSteps(Protocol):
    """A model as the particle filter takes it. It holds the particles of all the runs, in order."""

    @property
    def rows(self) -> Sequence[int]:
        """The rows that it visits, in order. A step is given its ``index`` among them."""

    @property
    def proposals(self) -> Sequence[Proposal]:
        """Each run's children come from these, one proposal after another."""

    def start(self, total: int, rng: Rng) -> None:
        """Make so many particles."""

    def predict(self, index: int) -> Array | None:
        """Take the part of a step that is not random. Return each particle's log psi, if any."""

    def update(self, index: int, parents: Array, counts: Array, rng: Rng) -> tuple[Array, Array]:
        """Put children in place of the particles: in each run, ``counts`` by each proposal.

        Returns each child's log density, of what it drew and of the row together, (total,), and
        that of what it drew under each proposal, (proposals, total). They may lack a common term.
        """


class _Population(NamedTuple):
    """Each run's log weights (RUNS, count), their cumulative shares, and the log of their sum."""

    log_weight: Array
    cumulative: Array
    log_total: Array

    @classmethod
    def of(cls, log_weight: Array) -> "_Population":
        top = log_weight.max(axis=1, keepdims=True)
        cumulative = np.exp(np.maximum(log_weight - top, -300.0)).cumsum(axis=1)
        total = cumulative[:, -1:]
        return cls(log_weight, cumulative / total, top + np.log(total))

    def resample(self, count: int, rng: Rng) -> Array:
        """Pick so many particles in each run, by their places (RUNS, count) among all the runs'."""
        return np.asarray(resample_runs(self.cumulative, 1.0 - rng.random(RUNS), count))


@np.errstate(all="ignore")
def particle_filter(steps: ParticleSteps, n_rows: int, particles: int, rng: Rng) -> Array:
    """Return each run's one-step log densities (RUNS, n_rows), and 0 at a row not visited."""
    shares, looks_ahead = map(np.array, zip(*steps.proposals, strict=True))
    counts = shares * max(particles // shares.sum(), 1)
    particles = int(counts.sum())
    log_shares = np.log(counts / particles)[:, None]
    log_densities = np.zeros((RUNS, n_rows))
    population = _Population.of(np.zeros((RUNS, particles)))
    steps.start(RUNS * particles, rng)
    for index, row in enumerate(steps.rows):
        log_psi = steps.predict(index)
        ahead = population
        if log_psi is not None:
            ahead = _Population.of(population.log_weight + log_psi.reshape(RUNS, -1))
        by_proposal = [
            (ahead if is_ahead else population).resample(count, rng)
            for is_ahead, count in zip(looks_ahead, counts, strict=True)
        ]
        parents = np.hstack(by_proposal).ravel()

        log_target, log_proposals = steps.update(index, parents, counts, rng)
        log_proposals = log_proposals + log_shares
        if log_psi is not None:
            # How many times as likely the lookahead made each parent.
            log_gain = log_psi.reshape(RUNS, -1) + (population.log_total - ahead.log_total)
            log_proposals[looks_ahead] += log_gain.take(parents)
        log_weight = np.fmax(log_target - log_sum_exp(log_proposals), -1e300)
        population = _Population.of(log_weight.reshape(RUNS, -1))
        log_densities[:, row] = population.log_total[:, 0] - np.log(particles)
    return log_densities


def log_sum_exp(logs: Array) -> Array:
    """Sum over the first axis. The floor keeps clear of slow subnormal numbers."""
    if len(logs) == 1:
        return np.asarray(logs[0])
    top = logs.max(axis=0)
    return np.asarray(top + np.log(np.exp(np.maximum(logs - top, -300.0)).sum(axis=0)))
