"""`stack`: weight the user's own fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.errors import DataError
from bayes_gest.progress import shows_progress
from bayes_gest.results import Fit
from bayes_gest.results.forecasting.forecasts import own_scale
from bayes_gest.results.updating import sampling_options
from bayes_gest.terms.expressions import Expression
from bayes_gest.workflows.comparison import compare
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.sampling import seed_for


@shows_progress
def stack(fits: Mapping[Any, Fit] | Sequence[Fit], *, progressbar: bool | None = None) -> Ensemble:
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
            hint = " Pass the values of its `fits`." if isinstance(fit, Ensemble) else ""
            raise ValueError(
                f"`{name}` is of type {type(fit).__name__}, and `stack` needs what `model.fit()` "
                f"returns.{hint}"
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
        shares = np.maximum([weights[name] for name in fits], 0.0)
        members = cls(fits, shares / shares.sum())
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
            unknown = set(self.names) - known
            if unknown:
                column = next(iter(unknown))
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
        by_member = [
            fit.source.engine.parts["mu"].predictor.responses for fit in self.fits.values()
        ]
        texts = {frozenset(response.text for response in responses) for responses in by_member}
        if len(texts) == 1:
            return by_member[0]
        return [
            Expression("column", value=response.unlagged_columns[0]) for response in by_member[0]
        ]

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
            fit_options = sampling_options(fit.source.trace)
            if options.get("method", fit_options["method"]) != fit_options["method"]:
                fit_options = {"chains": fit_options["chains"], "draws": fit_options["draws"]}
            fit_options |= {
                **options,
                "random_seed": seed_for(seed, str(name)),
                "progressbar": False,
            }
            reweighted = last and last.fits[name].source.reweighted(table)
            fits[name] = reweighted or fit.model.rebuilt(table).fit(**fit_options)
        return Stacked.of(fits)

    def appended(self, new_rows: Any) -> "Stacked":
        return Stacked.of(
            {k: fit.update(self._read_by(k, new_rows)) for k, fit in self.fits.items()}
        )

    def changed(self, change: Callable[[Table], Table]) -> "Stacked":
        fits = {}
        for name, fit in self.fits.items():
            seed = int(fit.source.rng("refit").integers(2**31))
            model = fit.model.on(change(self.table_of(name)))
            options = sampling_options(fit.source.trace)
            fits[name] = model.fit(**options, random_seed=seed, progressbar=False)
        return Stacked.of(fits)

    def record(self) -> dict[str, Any]:
        return {}

    def problems(self) -> list[str]:
        problems = {name: fit.source.problems() for name, fit in self.fits.items()}
        return [
            f"`{name}`: {' '.join(messages)}" for name, messages in problems.items() if messages
        ]

    def describe(self) -> tuple[str, list[str]]:
        return f"Stack of {', '.join(self.names)}", self.problems()
