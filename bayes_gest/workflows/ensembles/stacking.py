"""`stack`: weight the user's own fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.errors import DataError
from bayes_gest.results import Fit
from bayes_gest.results.forecasting.forecasts import own_scale
from bayes_gest.results.updating import sampling_options
from bayes_gest.series import Table
from bayes_gest.terms.expressions import Expression
from bayes_gest.workflows.comparison import compare
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.sampling import seed_for


def stack(fits: Mapping[Any, Fit] | Sequence[Fit]) -> Ensemble:
    """Mix fits of the same data, with the weights under which they best predict one step ahead.

    These are the stacking weights of `compare`. If the responses differ, as ``log(y)`` and ``y``
    do, the mixture is of the column behind them.

    Parameters
    ----------
    fits : dict of Fit, or list of Fit
        A list's are named by position.

    Returns
    -------
    Ensemble

    Examples
    --------
    >>> import bayes_gest as bg
    >>> nile = bg.datasets.load("nile")
    >>> models = {text: bg.GaussianSSM(text, nile) for text in ["flow ~ 1", "log(flow) ~ rw()"]}
    >>> options = {"draws": 500, "chains": 1, "random_seed": 1, "progressbar": False}
    >>> ensemble = bg.stack({name: model.fit(**options) for name, model in models.items()})
    >>> ensemble.weights.idxmax(), list(ensemble.forecast(5))
    ('log(flow) ~ rw()', ['flow'])
    """
    named = dict(enumerate(fits)) if isinstance(fits, list | tuple) else fits
    if not isinstance(named, Mapping) or not named:
        raise ValueError(
            '`stack` takes a list of fits, or a dict such as {"a": fit_a, "b": fit_b}.'
        )
    for name, fit in named.items():
        if not isinstance(fit, Fit):
            raise ValueError(
                f"`{name}` is of type {type(fit).__name__}, and `stack` needs what `model.fit()` "
                "returns." + " Pass the values of its `fits`." * isinstance(fit, Ensemble)
            )
    return Ensemble(Stacked.of(dict(named)))


@dataclass(eq=False)
class Stacked(Members):
    """Fits that the user made."""

    given: dict[Any, Fit]
    stacking: Array

    @classmethod
    def of(cls, fits: dict[Any, Fit]) -> "Stacked":
        """Check the fits, and weight them."""
        weights = compare(fits)["weight"].to_dict() if len(fits) > 1 else dict.fromkeys(fits, 1.0)
        own = np.maximum([weights[name] for name in fits], 0.0)
        members = cls(fits, own / own.sum())
        members._check()
        return members

    def _check(self) -> None:
        first = next(iter(self.fits))
        for name, fit in self.fits.items():
            engine = fit.source.engine
            table = self.table_of(name)
            if not table.index.equals(self.table.index):
                raise DataError(
                    f"`{first}` and `{name}` have different rows, so their forecasts would be of "
                    "different times. Give them the same data, `time` and `spacing`."
                )
            last = np.nan_to_num(engine.observations.values[None, -1:])
            known = {*engine.observations.names, *own_scale(engine, last, table, len(table) - 1)}
            for column in set(self.names) - known:
                raise DataError(
                    f"`{name}` models `{', '.join(engine.observations.names)}`, from which a "
                    f"forecast of `{column}` does not follow. Give every model the same response, "
                    "or an invertible function of the same column."
                )

    @property
    def fits(self) -> dict[Any, Fit]:
        return self.given

    @property
    def weights(self) -> Array:
        return self.stacking

    @cached_property
    def responses(self) -> Sequence[Expression]:
        each = [fit.source.engine.parts["mu"].predictor.responses for fit in self.fits.values()]
        if len({frozenset(response.text for response in own) for own in each}) == 1:
            return each[0]
        return [Expression("column", value=own.unlagged_columns[0]) for own in each[0]]

    @property
    def size(self) -> int:
        return max(len(fit.source.sample) for fit in self.fits.values())

    def table_of(self, name: Any) -> Table:
        return self.fits[name].source.engine.observations.table

    def _read_by(self, name: Any, data: Any) -> Any:
        """Leave out the entries of a dict that are for other members."""
        others = {column for other in self.fits for column in self.table_of(other).covariates}
        others -= set(self.table_of(name).covariates)
        if not isinstance(data, dict):
            return data
        return {key: value for key, value in data.items() if key not in others} or None

    def futures(self, steps: Any, data: Any) -> dict[Any, Table]:
        return {
            name: fit.model.inputs.future(self.table_of(name), steps, self._read_by(name, data))
            for name, fit in self.fits.items()
        }

    def before(
        self, rows: int, seed: int, options: Mapping[str, Any], last: Members | None = None
    ) -> "Stacked":
        fits = {}
        for name, fit in self.fits.items():
            table = self.table_of(name).head(rows)
            own = sampling_options(fit.source.trace)
            if options.get("method", own["method"]) != own["method"]:
                own = {"chains": own["chains"], "draws": own["draws"]}
            own |= {**options, "random_seed": seed_for(seed, str(name)), "progressbar": False}
            carried = last and last.fits[name].source.reweighted(table)
            fits[name] = carried or fit.model.rebuilt(table).fit(**own)
        return Stacked.of(fits)

    def appended(self, new_rows: Any) -> "Stacked":
        return Stacked.of(
            {k: fit.update(self._read_by(k, new_rows)) for k, fit in self.fits.items()}
        )

    def record(self) -> dict[str, Any]:
        return {}

    def problems(self) -> list[str]:
        problems = {name: fit.source.problems() for name, fit in self.fits.items()}
        return [f"`{name}`: {' '.join(own)}" for name, own in problems.items() if own]

    def describe(self) -> tuple[str, list[str]]:
        return f"Stack of {', '.join(self.names)}", self.problems()
