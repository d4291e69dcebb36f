"""A rough forward selection among columns, which sizes the default prior of `sparse`."""

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.terms.shrunk.defaults import Rough
from bayes_gest.terms.term import Scale

_FEWEST_ROWS = 4


@np.errstate(all="ignore")
def select_roughly(observed: Array, columns: Array, scale: Scale, table: Table) -> Rough:
    """Guess the noise and the effects from levels or differences, whichever fits closer."""
    noise = scale.noise.copy()
    effects = np.zeros((observed.shape[1], columns.shape[1]))
    if not scale.link:
        return Rough(noise, effects)
    for response, linked in enumerate(scale.link(observed).T):
        rows = np.flatnonzero(np.isfinite(linked))
        if len(rows) <= _FEWEST_ROWS:
            continue
        levels = np.c_[linked, columns][rows]
        changes = changes_within_series(levels, rows, table)
        fits = [
            _forward_select(values) for values in (levels, changes) if len(values) >= _FEWEST_ROWS
        ]
        sd, effects[response] = min(fits, key=lambda fit: fit[0])
        noise[response] = max(sd, 1e-3 * noise[response])
    return Rough(noise, effects)


def changes_within_series(values: Array, rows: Array, table: Table) -> Array:
    """Return each series' changes between its times, scaled to have the noise of one row.

    Replicates are averaged, so that neither their order nor that of the series matters.
    """
    cells = pd.DataFrame(values).groupby([table.groups.codes[rows], table.steps[rows]])
    means = cells.mean()
    variances = 1 / cells.size().to_numpy()
    changes = np.diff(means.to_numpy(), axis=0) / np.sqrt(variances[1:] + variances[:-1])[:, None]
    return np.asarray(changes[np.diff(means.index.get_level_values(0)) == 0])


def _forward_select(values: Array) -> tuple[float, Array]:
    """Regress the first column on those that clearly help. Return the residual sd and slopes."""
    centred = values - values.mean(axis=0)
    rows, candidates = values[:, 1:].shape
    floor = 1e-12 * (centred**2).sum(axis=0)
    residuals = centred
    chosen: list[int] = []
    while len(chosen) < rows // 4:
        squares = (residuals**2).sum(axis=0)
        gains = np.where(squares > floor, (residuals[:, 0] @ residuals) ** 2 / squares, 0.0)[1:]
        if not gains.max() > (2 * np.log(candidates) + 4) * squares[0] / rows:
            break
        chosen.append(int(gains.argmax()))
        best = residuals[:, 1 + chosen[-1]]
        residuals = residuals - np.outer(best, best @ residuals) / (best @ best)
    slopes = np.zeros(candidates)
    slopes[chosen] = np.linalg.lstsq(centred[:, 1:][:, chosen], centred[:, 0])[0]
    return float(residuals[:, 0].std()), slopes
