"""A mixture of Student t distributions, fitted to draws and used as a proposal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_gest.arrays import Array, Rng
from bayes_gest.inference.optimise import Mode

# A standard deviation near 0 has a long tail in its logarithm.
DEGREES = 5.0
_LEAST_WEIGHT = 0.02


class StudentMixture(NamedTuple):
    """Component j is ``centres[j] + roots[j] @ t``, for a standard multivariate t."""

    weights: Array
    centres: Array
    roots: Array

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> "StudentMixture":
        """Put a component on each mode, weighted by Laplace's estimate of its mass."""
        weights = softmax([mode.log_mass for mode in modes])
        return cls(weights, np.array([m.x for m in modes]), np.array([m.basis for m in modes]))

    def draw(self, count: int, rng: Rng, *, normal: bool = False) -> Array:
        """Draw (count, size), with ``normal`` components in place of the t's if asked."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        steps = rng.standard_normal((count, self.centres.shape[1]))
        if not normal:
            steps /= np.sqrt(rng.chisquare(DEGREES, (count, 1)) / DEGREES)
        for j, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            steps[chosen == j] = centre + steps[chosen == j] @ root.T
        return steps

    @property
    def log_constants(self) -> Array:
        """Each component's log weight, less the log of its root's determinant."""
        return np.asarray(np.log(self.weights) - np.linalg.slogdet(self.roots)[1])

    def _whitened(self, x: Array) -> Array:
        """Return the t that each component would need for each draw, (components, size, S)."""
        return np.asarray(np.linalg.inv(self.roots) @ (x.T.copy() - self.centres[..., None]))

    def log_terms(self, x: Array) -> Array:
        """Return each component's log weight and density, (components, S), up to one constant."""
        steps = self._whitened(x)
        squares = np.einsum("kis,kis->ks", steps, steps)
        tails = (DEGREES + x.shape[1]) / 2 * np.log1p(squares / DEGREES)
        return np.asarray(self.log_constants[:, None] - tails)

    def log_density(self, x: Array) -> Array:
        """Return the log density (S,), up to a constant."""
        terms = self.log_terms(x)
        largest = terms.max(axis=0)
        return np.asarray(largest + np.log(np.exp(terms - largest).sum(axis=0)))

    def split(self) -> "StudentMixture":
        """Halve each component along its longest logarithmic axis, so that it can bend."""
        # A column of a root times its largest entry is the covariance with the widest coordinate.
        lengths = np.linalg.norm(self.roots, axis=2)
        widest = np.where(lengths < 4, lengths, 0).argmax(axis=1)
        rows = self.roots[np.arange(len(widest)), widest]
        covariances = (self.roots @ rows[..., None])[..., 0]
        shifts = 0.6 * covariances / np.linalg.norm(rows, axis=1)[:, None]
        centres = np.concatenate([self.centres - shifts, self.centres + shifts])
        return StudentMixture(
            np.tile(self.weights, 2) / 2, centres, np.concatenate([self.roots] * 2)
        )

    def fitted(self, x: Array, weights: Array, rounds: int = 3) -> "StudentMixture":
        """Match the components to weighted draws by EM. One that few draws reach changes little."""
        fit = self
        size = x.shape[1]
        whitened = self._whitened(x)
        for _ in range(rounds):
            responsibilities = softmax(fit.log_terms(x), axis=0) * weights
            totals = responsibilities.sum(axis=1)
            effective = totals**2 / np.maximum((responsibilities**2).sum(axis=1), 1e-300)
            effective = np.minimum(effective, totals / (weights**2).sum())
            trust = (effective / (effective + 2 * size + 5))[:, None, None]
            normalised = (responsibilities / np.maximum(totals, 1e-300)[:, None])[:, None]
            means = trust * (whitened @ normalised.mT)
            centred = whitened - means
            covs = trust * ((centred * normalised) @ centred.mT) + (1 - trust) * np.eye(size)
            totals = np.maximum(totals / totals.sum(), _LEAST_WEIGHT)
            fit = StudentMixture(
                totals / totals.sum(),
                self.centres + (self.roots @ means)[..., 0],
                self.roots @ np.linalg.cholesky(covs),
            )
        return fit


class RootMixture(NamedTuple):
    """A `StudentMixture` with each ``rooted`` logarithm x replaced by 2 exp((x - origin) / 2).

    The square root of a standard deviation has no long tail towards 0, so a t fits it far better.
    The mixture is cut off at 0, which changes its density only by a constant.
    """

    mixture: StudentMixture
    origin: Array
    rooted: Array

    @classmethod
    def of(cls, modes: Sequence[Mode], rooted: Array) -> "RootMixture":
        """Put a component on each mode."""
        in_logs = StudentMixture.of(modes)
        result = cls(in_logs, modes[0].x, rooted)
        centres = result._to_roots(in_logs.centres)
        derivatives = np.where(rooted, centres / 2, 1.0)[..., None]
        return result._replace(
            mixture=StudentMixture(in_logs.weights, centres, derivatives * in_logs.roots)
        )

    def _to_roots(self, x: Array) -> Array:
        return np.where(self.rooted, 2 * np.exp(self.rooted * (x - self.origin) / 2), x)

    def draw(self, count: int, rng: Rng, *, normal: bool = False) -> Array:
        """Draw the unconstrained parameters (count, size)."""
        x = self.mixture.draw(count, rng, normal=normal)
        while (outside := (x[:, self.rooted] <= 0).any(axis=1)).any():
            x[outside] = self.mixture.draw(int(outside.sum()), rng, normal=normal)
        x[:, self.rooted] = self.origin[self.rooted] + 2 * np.log(x[:, self.rooted] / 2)
        return x

    def log_density(self, x: Array) -> Array:
        """Return the log density (S,) of the unconstrained parameters, up to a constant."""
        return np.asarray(self.mixture.log_density(self._to_roots(x)) + x @ self.rooted / 2)

    def fitted(self, x: Array, weights: Array, *, split: bool) -> "RootMixture":
        """Match the components to weighted draws, after halving them if asked and they are few."""
        mixture = self.mixture.split() if split and len(self.mixture.weights) < 4 else self.mixture
        return self._replace(mixture=mixture.fitted(self._to_roots(x), weights))
