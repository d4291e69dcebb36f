"""One layer's chains at several values of the parameters, as the units of one longer chain.

Units are independent, so one solver then draws them all. A solver for each would cost more in
calls than in arithmetic.
"""

from collections.abc import Sequence

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.engines.latent.layers.layer import LayerChain
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.kernels.panel.chain import END, KIND

NUMBERS_AT_ONCE = 2**15
"""So many rows times states stay in the processor's cache."""


def end_to_end(chains: Sequence[LayerChain]) -> LayerChain:
    """Join chains that have the same layout."""
    first = chains[0]
    copies = np.arange(len(chains))[:, None]
    layout = np.tile(first.layout, (len(chains), 1, 1))
    layout[..., KIND] += copies * len(first.transition)
    layout[..., END] += copies * len(first.rows)
    matrices = (np.concatenate([chain[field] for chain in chains]) for field in range(3))
    rows = (first.rows + copies * len(first.rows)).ravel()
    return LayerChain(*matrices, layout.reshape(-1, layout.shape[-1]), rows)  # type: ignore[call-arg]


def draw_each(
    chains: Sequence[LayerChain], responses: Sequence[Array], noises: Sequence[Array], rng: Rng
) -> list[Array]:
    """Draw each chain's shocks (K, 1) once, given its own responses (N, 1) and noise (N,)."""
    solver = Solver([end_to_end(chains)], np.concatenate(noises))
    (shocks,) = solver.draw(np.concatenate(responses), 1, rng)
    return list(shocks.reshape(len(chains), -1, 1))
