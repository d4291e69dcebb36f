"""Parameters that have a value for each series, and their values for series that are new."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_gest.arrays import Draws, Rng
from bayes_gest.errors import DataError
from bayes_gest.parameters import Parameter, Parameters
from bayes_gest.parameters.pooled import Pooled


def pooled(parameters: Parameters) -> dict[str, Pooled]:
    """Return the domain of each parameter that ``by_group`` names."""
    return {x.name: x.domain for x in parameters.free if isinstance(x.domain, Pooled)}


def for_groups(parameters: Parameters, labels: Sequence[Any]) -> Parameters:
    """Return the parameters for these series, which begin with those that they already cover."""

    def grown(item: Parameter) -> Parameter:
        if len(item.coords.get("group", labels)) == len(labels):
            return item
        if item.is_fixed or any(map(np.ndim, getattr(item.prior, "arguments", {}).values())):
            raise DataError(
                f"`priors` gives `{item.name}` for each series, so it has none for {labels[-1]!r}."
            )
        rows = np.minimum(np.arange(len(labels)), item.shape[0] - 1)
        changes: dict[str, Any] = {}
        for field in ("start", "scale"):
            value = getattr(item, field)
            if np.ndim(value):
                changes[field] = value[rows]
        if isinstance(item.domain, Pooled):
            guess = item.domain.guess[rows]
            precision = item.domain.precision[rows]
            changes["domain"] = replace(item.domain, guess=guess, precision=precision)
        return replace(item, coords={**item.coords, "group": labels}, **changes)

    items = list(map(grown, parameters.values()))
    return parameters if all(x is parameters[x.name] for x in items) else Parameters(items)


def filled(parameters: Parameters, draws: Draws, rng: Rng) -> Draws:
    """Give new series their values: from the population, or for loadings, another series'."""
    result = dict(draws)
    for item in (item for item in parameters.free if "group" in item.dims):
        known = draws[item.name]
        if more := item.shape[0] - known.shape[1]:
            if isinstance(item.domain, Pooled):
                new = item.domain.draw(draws, more, rng)
            else:
                donors = rng.integers(known.shape[1], size=(len(known), more))
                new = known[np.arange(len(known))[:, None], donors]
            result[item.name] = np.concatenate([known, new], axis=1)
    return result
