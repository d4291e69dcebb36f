"""Zeros that are no part of a series' noise: the times at which it is closed.

A shop is shut on Sundays, and a product is not sold before its launch or after its withdrawal.
`auto`'s model then has two parts. The candidates describe the open times, and see the closed ones
as missing. This part says which future times are open:

- A *closed part* of a season, such as Sunday in the week, has always been 0, and stays so.
- A *spell* is a run of zeros that is too long for chance. Spells start and end as a Markov chain,
  whose rates come from the spells so far. One that has not ended may be permanent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln

from bayes_gest.arrays import Array, Rng
from bayes_gest.data import Table
from bayes_gest.workflows.ensembles.screening import MOST_HARMONICS, Season

_LEAST_OPEN = 3
_SHORTEST_SPELL = 3
_LEAST_BAYES_FACTOR = 50
_FALSE_ALARMS = 0.02
_FALSE_WITHDRAWALS = 0.002
_SMALL_COUNT = 10
_NODES = (np.arange(64) + 0.5) / 64


@dataclass(frozen=True)
class Closures:
    """When a series is closed, as plain data."""

    rows: list[int] = field(default_factory=list)
    """The observed rows that were closed. The response is 0 at each."""
    anchors: list[int] = field(default_factory=list)
    """Those that the candidates see: one for each closed part of a season with all its harmonics.
    It determines that part's effect, and so says nothing about the open parts."""
    anchored: float = 0.0
    """The steps in that season; 0 if there is none."""
    parts: list[tuple[str | float, float, list[int]]] = field(default_factory=list)
    """A season's period and steps, and its closed parts."""
    ended: list[int] = field(default_factory=list)
    """The lengths of the spells that ended, but for any before a launch."""
    current: int = 0
    """The length of the spell with which the data end."""
    open_rows: int = 0

    @classmethod
    def of(cls, y: Array, covariates: Array, seasons: Sequence[Season], table: Table) -> "Closures":
        """Find the closures of y (n,), which is never negative, that no covariate accounts for."""
        positive = np.flatnonzero(y > 0)
        if len(positive) < _LEAST_OPEN or not np.any(y == 0) or np.all(y[positive] == 1):
            return cls()
        seen = ~np.isnan(y)
        places = np.arange(len(y))
        is_trading = (places >= positive[0]) & (places <= positive[-1])
        is_closed = np.zeros(len(y), bool)
        parts: list[tuple[str | float, float, list[int]]] = []
        anchors = list[int]()
        anchored = 0.0
        for season in seasons:
            part = season.parts(table)
            if part is None:
                continue
            usable = seen & is_trading & ~is_closed
            closed = _closed_parts(y[usable], part[usable])
            if not len(closed) or _is_explained(np.isin(part, closed)[seen], covariates[seen]):
                continue
            has_every_part = len(np.unique(part[usable])) == season.steps
            if not parts and has_every_part and season.steps <= 2 * MOST_HARMONICS:
                anchors = [int(np.argmax(usable & (part == each))) for each in closed]
                anchored = float(season.steps)
            parts.append((season.period, float(season.steps), closed.tolist()))
            is_closed |= seen & np.isin(part, closed) & (y == 0)
        rows = np.flatnonzero(seen & ~is_closed)
        ended = []
        current = 0
        spells = _spells(y[rows], rows, seasons)
        later = [row for spell in spells if spell[0] != rows[0] for row in spell]
        are_marked = _is_explained(np.isin(rows, later), covariates[rows])
        for spell in spells:
            is_marked = _is_explained(np.isin(rows, spell), covariates[rows])
            if is_marked or (are_marked and spell[0] != rows[0]):
                continue
            is_closed[spell] = True
            if spell[-1] == rows[-1]:
                current = len(spell)
            elif spell[0] != rows[0]:
                ended.append(len(spell))
        if _is_explained(is_closed[seen], covariates[seen]):
            return cls()
        closed_rows = np.flatnonzero(is_closed).tolist()
        open_rows = int(np.sum(seen & ~is_closed))
        return cls(closed_rows, anchors, anchored, parts, ended, current, open_rows)

    @property
    def hidden(self) -> Array:
        """The rows that the candidates see as missing."""
        return np.setdiff1d(self.rows, self.anchors).astype(int)

    def hide(self, table: Table) -> Table:
        """Return a table as the candidates read it."""
        return table.without(self.hidden) if len(self.hidden) else table

    def reveal(self, table: Table) -> Table:
        """Invert `hide`."""
        for row in self.hidden:
            table = table.with_value(table.responses[0], row, 0.0)
        return table

    def describe(self, table: Table) -> list[str]:
        """Return a printed ensemble's remarks."""
        if not self.rows:
            return []
        sentences = [
            f"The series was closed, and so 0, at {len(self.rows):,} times from "
            f"{table.label(self.rows[0])} to {table.label(self.rows[-1])}. The members were "
            f"fitted with {len(self.hidden):,} of those missing."
        ]
        for period, _, closed in self.parts:
            sentences.append(
                f"The period {period!r} is always closed in {len(closed)} of its parts."
            )
        if self.current:
            sentences.append(f"It has stayed closed for the last {self.current:,} times.")
        return [" ".join(sentences)]

    def open_probability(self, future: Table, first: int) -> Array:
        """Return the probability that each row from ``first`` on is open."""
        is_scheduled = self._is_scheduled(future, first)
        reopening, weights = self._reopening()
        is_open = np.full(len(weights), float(not self.current))
        probability = np.zeros(len(is_scheduled))
        for step in np.flatnonzero(is_scheduled):
            is_open = is_open * (1 - self._closing) + (1 - is_open) * reopening
            probability[step] = min(weights @ is_open, 1.0)
        return probability

    def draw_open(self, future: Table, first: int, count: int, rng: Rng) -> Array:
        """Draw whether each row from ``first`` on is open, (count, steps)."""
        is_scheduled = self._is_scheduled(future, first)
        drawn = np.tile(is_scheduled, (count, 1))
        if not self.current and not self.ended:
            return drawn
        rates, weights = self._reopening()
        reopening = rng.choice(rates, count, p=weights)
        is_open = np.full(count, not self.current)
        for step in np.flatnonzero(is_scheduled):
            is_open = rng.random(count) < np.where(is_open, 1 - self._closing, reopening)
            drawn[:, step] = is_open
        return drawn

    def _is_scheduled(self, future: Table, first: int) -> Array:
        is_scheduled = np.ones(len(future), bool)
        for period, steps, closed in self.parts:
            is_scheduled &= ~np.isin(np.asarray(Season(period, steps).parts(future)), closed)
        return is_scheduled[first:]

    @property
    def _closing(self) -> float:
        """The probability that a spell starts after an open time."""
        return len(self.ended) / max(self.open_rows, 1)

    def _reopening(self) -> tuple[Array, Array]:
        """Return the posterior of a spell's probability of ending at a step: values and weights.

        Its prior is uniform. The current spell is also permanent with probability 1 / (2 + k),
        after k that ended; so a first spell of r steps ends at the next with 1 / (r + 1)^2.
        """
        endings = 1 + len(self.ended)
        continuations = 1 + sum(self.ended) - len(self.ended)
        survived = max(self.current - 1, 0)
        permanent = 0.0
        if self.current:
            survival = betaln(endings, continuations + survived) - betaln(endings, continuations)
            permanent = 1 / (1 + endings * np.exp(survival))
        rates = stats.beta.ppf(_NODES, endings, continuations + survived)
        return np.r_[0.0, rates], np.r_[permanent, np.full(len(rates), 1 - permanent) / len(rates)]


def _is_explained(is_closed: Array, covariates: Array) -> bool:
    """Tell whether the covariates mark these very rows, so that a scenario decides them."""
    if not covariates.size or not is_closed.any():
        return False
    columns = np.column_stack([np.ones(len(covariates)), covariates - covariates.mean(axis=0)])
    residuals = is_closed - columns @ np.linalg.lstsq(columns, is_closed.astype(float))[0]
    return bool(np.abs(residuals).max() < 1e-6)


def _closed_parts(y: Array, part: Array) -> Array:
    """Return the parts of a season that were always 0, unless chance would do as much."""
    counts = np.bincount(part)
    zeros = np.bincount(part, y == 0)
    is_closed = (counts >= 2) & (zeros == counts)
    is_open = (counts > 0) & ~is_closed
    open_zeros = zeros[is_open].sum()
    positives = np.sum(y > 0)
    # The Bayes factor against zeros that are equally likely in every part. Each model has Jeffreys'
    # prior for their share.
    closed = is_closed.sum()
    total = np.sum(counts > 0)
    log_choices = gammaln(total + 1) - gammaln(closed + 1) - gammaln(total - closed + 1)
    log_bayes_factor = betaln(open_zeros + 0.5, positives + 0.5) - log_choices
    log_bayes_factor -= betaln(zeros.sum() + 0.5, positives + 0.5)
    share = open_zeros / (open_zeros + positives)
    closed_by_chance = np.sum(share ** counts[counts >= 2])
    # A small count's mean can fade towards 0 over a season, and never be 0.
    is_small = not np.any(y % 1) and np.median(y[y > 0]) < _SMALL_COUNT
    is_fading = is_small and np.any(zeros[is_open] > counts[is_open] / 2)
    is_significant = (
        log_bayes_factor > np.log(_LEAST_BAYES_FACTOR) and closed_by_chance < 0.1 * closed
    )
    return np.flatnonzero(is_closed & is_significant & (not is_fading))


def _spells(y: Array, rows: Array, seasons: Sequence[Season]) -> list[Array]:
    """Return the rows of each run of zeros that is too long for chance. y has no gaps."""
    edges = np.flatnonzero(np.diff(np.r_[0, y == 0, 0])).reshape(-1, 2)
    starts, stops = edges.T
    lengths = stops - starts
    positives = np.sum(y > 0)
    is_inner = (starts > 0) & (stops < len(y))
    # Beside a count with mean m, a zero has about the geometric distribution's 1 / (1 + m).
    nearby = np.zeros(len(edges))
    if not np.any(y % 1):
        sides = [np.r_[y[max(start - 6, 0) : start], y[stop : stop + 6]] for start, stop in edges]
        nearby = 1 / (1 + np.array([side.mean() for side in sides]))

    def run_probability(is_ordinary: Array) -> Array:
        """Return each run's probability, were zeros as common as the ordinary runs make them."""
        zeros = lengths[is_ordinary].sum()
        return np.asarray(np.maximum((zeros + 0.5) / (zeros + positives + 1), nearby) ** lengths)

    is_long = lengths >= _SHORTEST_SPELL
    is_spell = is_inner & is_long & (len(y) * run_probability(is_inner & ~is_long) < _FALSE_ALARMS)
    in_spell = np.isin(rows, rows[y == 0][np.repeat(is_spell, lengths)])
    is_intermittent = lengths[is_inner & ~is_spell].sum() > 0.1 * positives
    if is_intermittent or any(_recurs(rows[in_spell], rows[y == 0], rows, s) for s in seasons):
        is_spell[:] = False
    is_ordinary = is_inner & ~is_spell
    stands_out = lengths > 1.5 * lengths[is_ordinary].max(initial=0)
    is_spell |= (starts == 0) & stands_out & (run_probability(is_ordinary) < _FALSE_ALARMS)
    is_unlikely = run_probability(is_ordinary) < _FALSE_WITHDRAWALS
    is_spell |= (stops == len(y)) & stands_out & is_long & is_unlikely
    return [rows[start:stop] for start, stop in edges[is_spell]]


def _recurs(spells: Array, zeros: Array, rows: Array, season: Season) -> bool:
    """Tell whether most rows of the spells are 0 again a cycle away, and not in the same spell."""
    steps = round(season.steps)
    pieces = np.split(spells, np.flatnonzero(np.diff(np.searchsorted(rows, spells)) > 1) + 1)
    if not len(spells) or max(np.ptp(piece) for piece in pieces) >= steps:
        return False
    return bool(np.mean(np.isin(spells - steps, zeros) | np.isin(spells + steps, zeros)) > 0.5)
