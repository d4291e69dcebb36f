"""Random panels, and the covariance of each kind of term written out from its definition."""

from typing import NamedTuple

import numpy as np
import pandas as pd


def random_panel(seed, *, continuous=False, replicates=False, groups=4, times=14):
    """Series that start, end and skip at different times, in no order, with missing responses."""
    rng, parts = np.random.default_rng(seed), []
    for g in range(groups):
        t = np.arange(rng.integers(3) * (g > 0), times - rng.integers(3))
        t = t[(rng.random(len(t)) < 0.85) | (g == 0)]
        t = np.round(t + rng.uniform(0, 0.9, len(t)) * (g % 2), 2) if continuous else t
        t = np.repeat(t, rng.integers(1, 3, len(t))) if replicates else t
        parts.append(pd.DataFrame({"t": t, "g": f"s{g}", "region": f"r{g % 2}"}))
    frame = pd.concat(parts).sample(frac=1, random_state=seed, ignore_index=True)
    n = len(frame)
    frame = frame.assign(x=rng.normal(size=n), rater=rng.integers(3, size=n), y=rng.normal(3, 2, n))
    frame.loc[rng.choice(n, 3, replace=False), "y"] = np.nan
    return frame


class Piece(NamedTuple):
    """What a term adds to the rows: a covariance, the columns of a flat start, and a mean."""

    cov: np.ndarray | float = 0.0
    flat: np.ndarray | None = None
    mean: np.ndarray | float = 0.0


class Rows:
    """A term's pieces over a frame, with a path for each level of `by`."""

    def __init__(self, frame, by=None):
        self.frame, labels = frame, np.zeros(len(frame)) if by is None else frame[by]
        self.members = pd.get_dummies(labels).to_numpy(float)
        self.same = self.members @ self.members.T
        self.age = (frame["t"] - frame["t"].groupby(np.asarray(labels)).transform("min")).to_numpy()
        self.gap = np.abs(self.age[:, None] - self.age)
        self.earlier = np.minimum(self.age[:, None], self.age)

    def _piece(self, cov, *columns, flat=True):
        starts = [self.members * np.reshape(column, (-1, 1)) for column in columns]
        return Piece(self.same * cov, np.hstack(starts) if flat and starts else None)

    def walk(self, sd, x=1.0, flat=True):
        x = np.broadcast_to(x, len(self.age))
        return self._piece(np.outer(sd * x, sd * x) * self.earlier, x, flat=flat)

    def ar(self, sd, phi):
        return self._piece(np.outer(sd, sd) * phi**self.gap / (1 - phi**2))

    def cycle(self, sd, damping, period):
        wave = damping**self.gap * np.cos(2 * np.pi * self.gap / period)
        return self._piece(sd**2 * wave / (1 - damping**2))

    def trend(self, level, slope, continuous, flat=True):
        m, gap = self.earlier, self.gap
        bent = m * (m - 1) * (2 * m - 1 + 3 * gap) / 6
        bent = m**2 * (2 * m + 3 * gap) / 6 if continuous else bent
        return self._piece(level**2 * m + slope**2 * bent, 1.0, self.age, flat=flat)

    def wave(self, sd, period):
        angle = 2 * np.pi / period
        cov = sd**2 * self.earlier * np.cos(angle * self.gap)
        return self._piece(cov, np.cos(angle * self.age), np.sin(angle * self.age))

    def season(self, sd, period):
        """A shock raises the next time, lowers the one after, and so on in every period."""
        lags = self.age[:, None] - np.arange(1, self.age.max() + 1)
        effects = (lags >= 0) * (1.0 * (lags % period == 0) - (lags % period == 1))
        phase = self.age % period
        starts = (1.0 * (phase == k) - (phase == period - 1) for k in range(period - 1))
        return self._piece(sd**2 * effects @ effects.T, *starts)

    def effects(self, columns, cov):
        columns = np.column_stack([np.broadcast_to(x, len(self.age)) for x in columns])
        return self._piece(columns @ np.atleast_2d(cov) @ columns.T)


def dense_log_likelihood(y, pieces, sigma):
    """One normal density, with each flat start integrated against Lebesgue measure."""
    n, seen = len(y), ~np.isnan(np.asarray(y))
    cov = (sum(piece.cov for piece in pieces) + np.eye(n) * np.square(sigma))[np.ix_(seen, seen)]
    flat = np.hstack([np.zeros((n, 0)), *(p.flat for p in pieces if p.flat is not None)])[seen]
    error = np.asarray(y - sum(piece.mean for piece in pieces))[seen]
    information = flat.T @ np.linalg.solve(cov, flat)
    error = error - flat @ np.linalg.solve(information, flat.T @ np.linalg.solve(cov, error))
    return -0.5 * (
        (seen.sum() - flat.shape[1]) * np.log(2 * np.pi)
        + np.linalg.slogdet(cov)[1]
        + np.linalg.slogdet(information)[1]
        + error @ np.linalg.solve(cov, error)
    )
