"""The exact posterior of the earlier layers, as a quadratic in the normals that whiten them.

It is known by its gradient alone, which is one pass over the rows. So the cost is linear in the
length of a shared path.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayes_gest.arrays import Array
from bayes_gest.engines.latent.layers.layer import LayerChain
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.panel.whiten import chain_whiten, chain_whiten_adjoint

_MOST_SEARCHED = 256
"""The dimension of the space in which the extreme curvatures are sought."""
_MOST_ITERATIONS = 50


class EarlierLayers:
    """Chains that are whitened in turn by ``weights``, with the ``last`` layer integrated out."""

    def __init__(
        self, chains: Sequence[LayerChain], weights: Sequence[Array], last: Solver
    ) -> None:
        self._layers = list(zip(chains, weights, strict=True))
        self._last = last
        self._ends = np.cumsum([len(chain.is_flat) for chain in chains])
        self._size = int(self._ends[-1])

    def _gradient(self, z: Array, offset: Array) -> Array:
        """Return the slope in z of minus the log density, at observations of 0."""
        predictor = offset
        passes = []
        for (chain, weight), normals in zip(self._layers, np.split(z, self._ends), strict=False):
            shift = -weight * predictor
            signal, _, *record = chain_whiten(normals, shift, weight, *chain)
            predictor = predictor + signal
            passes.append((shift, weight, (*chain, *record)))
        predictor_bar = self._last.precision_times(predictor[:, None])[:, 0]
        slopes = []
        for shift, weight, record in reversed(passes):
            z_bar, shift_bar, *_ = chain_whiten_adjoint(predictor_bar, -1.0, shift, weight, *record)
            predictor_bar = predictor_bar - weight * shift_bar
            slopes.append(z_bar)
        gradient = np.concatenate(slopes[::-1])
        if not np.isfinite(gradient).all():
            raise NumericalError("the states have no finite posterior at the pilot's values")
        return gradient

    def _precision_times(self, z: Array) -> Array:
        return self._gradient(z, np.zeros(len(self._last.noise)))

    @cached_property
    def curvatures(self) -> tuple[Array, Array]:
        """Curvatures (k,) along orthonormal directions (size, k), by Lanczos's method.

        They are all the eigenvalues of a small precision, and include the extremes of a large one.
        """
        rng = np.random.default_rng(0)
        basis = np.empty((min(self._size, _MOST_SEARCHED), self._size))
        images = np.empty(basis.shape)
        vector = rng.standard_normal(self._size)
        for index in range(len(basis)):
            # A little noise keeps the search going where an eigenvalue is repeated.
            vector = vector / max(np.linalg.norm(vector), 1e-300)
            vector += 1e-8 * rng.standard_normal(self._size)
            for _ in range(2):
                vector -= (basis[:index] @ vector) @ basis[:index]
            basis[index] = vector / np.linalg.norm(vector)
            vector = images[index] = self._precision_times(basis[index])
        eigenvalues, rotation = np.linalg.eigh(basis @ images.T)
        return np.maximum(eigenvalues, 1e-10), basis.T @ rotation

    def mean(self, offset: Array) -> Array:
        """Return how the mean of z moves when ``offset`` (N,) is added to the predictor."""
        eigenvalues, directions = self.curvatures

        def preconditioned(z: Array) -> Array:
            return np.asarray(z + directions @ ((1 / eigenvalues - 1) * (z @ directions)))

        shape = self._size, self._size
        solution, _ = cg(
            LinearOperator(shape, self._precision_times, dtype=float),
            -self._gradient(np.zeros(self._size), offset),
            rtol=1e-5,
            maxiter=_MOST_ITERATIONS,
            M=LinearOperator(shape, preconditioned, dtype=float),
        )
        return np.asarray(solution)
