"""What `impact` returns: the differences between the data and what would have been."""

from dataclasses import replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Array
from bayes_gest.errors import DataError, warn
from bayes_gest.progress import progress
from bayes_gest.results import plots
from bayes_gest.results.forecasting import precision
from bayes_gest.series import Panel
from bayes_gest.workflows.interventions.accumulation import overconfidence
from bayes_gest.workflows.interventions.counterfactual import Study
from bayes_gest.workflows.interventions.plots import impact_layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AMOUNTS = ["observed", "expected", "effect", "lower", "upper"]


class Impact:
    """The effect of an intervention, as `impact` returns it. It prints as a paragraph.

    Attributes
    ----------
    fit : Fit
        The fit to the data before the start, to check as any other.
    level : float
        The probability of the intervals.
    """

    def __init__(
        self, study: Study, start: int, stop: int, level: float, *, is_placebo: bool = False
    ) -> None:
        self._study, self._start, self._stop, self.level = study, start, stop, level
        self._found = found = study.run(start, stop)
        self.fit, self._observed = found.fit, found.observed[found.first :]
        self._doubts: list[str] = []
        self._summaries = {name: self._summarise(i) for i, name in enumerate(found.names)}
        if not is_placebo:
            self._doubts += overconfidence(found.fit, stop - start)
        for doubt in self._doubts:
            warn(doubt)

    def _summarise(self, series: int) -> pd.DataFrame:
        seen = ~np.isnan(self._observed[:, series])
        observed = self._observed[seen, series].sum()
        totals = self._found.draws[..., seen, series].sum(axis=-1).ravel()
        least, most = np.quantile(totals, [(1 - self.level) / 2, (1 + self.level) / 2])
        expected = totals.mean()
        if precision.is_decided_by_few(precision.terms_of_mean(totals, totals)):
            expected = np.median(totals)
            self._doubts.append(
                f"The forecast of `{self._found.names[series]}` has tails so heavy that a few "
                "draws would decide its mean, so `expected` is its median."
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = [(observed - x) / abs(x) for x in (expected, most, least)]
        # There is no share of a total that may lie on either side of 0.
        relative, *ends = [np.nan] * 3 if least < 0 < most else shares
        beyond = min((totals <= observed).sum(), (totals >= observed).sum())
        amounts = observed, expected, observed - expected, observed - most, observed - least
        table = pd.DataFrame(
            np.outer([1 / seen.sum(), 1], amounts), ["average", "cumulative"], _AMOUNTS
        )
        lower, upper = ends[::-1] if ends[0] > ends[1] else ends
        return table.assign(
            relative=relative,
            relative_lower=lower,
            relative_upper=upper,
            tail_probability=(beyond + 1) / (len(totals) + 1),
        )

    def summary(self) -> pd.DataFrame:
        """Return the ``average`` and the ``cumulative`` effect, over the times that were observed.

        Returns
        -------
        pandas.DataFrame
            ``observed``, what was ``expected`` without the intervention, and their difference, the
            ``effect``, from ``lower`` to ``upper``. ``relative`` is that as a fraction of what
            would have been, and NaN if that may lie on either side of 0. ``tail_probability`` is
            the chance, with no effect, of a total as far out on the same side. Several responses
            add a level to the index.
        """
        if len(self._summaries) > 1:
            return pd.concat(self._summaries, names=["series", None])
        return self._summaries[self._found.names[0]].copy()

    @property
    def effects(self) -> xr.DataArray:
        """Draws of the data less what would have been, over (chain, draw, time).

        It is NaN where nothing was observed. Several treated series add ``group``, and several
        responses ``series``. Replicates are summed.
        """
        found, axis = self._found, self._found.table.axis
        index, after = found.table.index, found.rows[found.first :]
        groups = index.get_level_values("group")[after] if "group" in index.names else after * 0
        codes, labels = pd.factorize(groups, sort=True)
        steps = found.table.steps[after] - self._start
        chains, draws, _, p = found.draws.shape
        shape = len(axis) - self._start, len(labels)
        effects = np.moveaxis(self._observed - found.draws, 2, 0)
        totals = _totals(effects, np.ravel_multi_index((steps, codes), shape), shape[0] * shape[1])
        coords = {"time": axis.index[self._start :], "group": labels, "chain": np.arange(chains)}
        coords |= {"draw": np.arange(draws), "series": pd.Index(found.names)}
        result = xr.DataArray(
            totals.reshape(*shape, chains, draws, p), coords, tuple(coords), "effect"
        )
        alone = {dim: 0 for dim in ("group", "series") if result.sizes[dim] == 1}
        return result.isel(alone, drop=True).transpose("chain", "draw", ...)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the data with what would have been, the effect at each time, and its running total.

        Several treated series are summed.

        Parameters
        ----------
        ax : matplotlib Axes, sequence of Axes, or Figure, optional
            Where to draw. Given too few axes for every panel, the plot keeps its leading panels.
        """
        found, count = self._found, len(self._found.table.axis)
        steps, draws = found.table.steps[found.rows], found.draws.reshape(-1, *self._observed.shape)
        effects = _totals((self._observed - draws).swapaxes(0, 1), steps[found.first :], count)
        observed = _totals(found.observed, steps, count)
        layout = impact_layout(
            found.table.axis.index, found.names, observed, effects, self._start, self.level
        )
        return plots.render(layout, ax)

    def placebo(self, n: int = 5) -> pd.DataFrame:
        """Run the same analysis at earlier starts, where there was no intervention to find.

        Each run is as long as the real one, but no longer than a third of the time before it, and
        ends before the real start. They overlap only where they must.

        Parameters
        ----------
        n : int
            How many runs. Each fits the model again.

        Returns
        -------
        pandas.DataFrame
            A row for each ``start``: its ``end``, and the ``cumulative`` row of its `summary`. If
            many intervals miss 0, the model is too sure of its forecasts.
        """
        count, first, study = whole_number(n, "n"), self._start, self._study
        earliest = max(first // 3, 1)
        length = min(self._stop - first, earliest)
        if count > (room := first - length - earliest + 1):
            raise DataError(f"The {first} times before the start have room for {room} placebos.")
        lowest = max(first - count * length, earliest)
        starts = np.linspace(lowest, first - length, count).round().astype(int).tolist()
        quiet = replace(study, options={**study.options, "progressbar": False})
        times, rows = study.table.axis.index, {}
        with progress("Placebos", count, study.options["progressbar"]) as report:
            for start in starts:
                try:
                    run = Impact(quiet, start, start + length, self.level, is_placebo=True)
                except DataError as error:
                    raise DataError(
                        f"The placebo at {study.table.axis.label(start)} failed, and a smaller `n` "
                        f"may start later. {error}"
                    ) from error
                own = pd.DataFrame({k: x.loc["cumulative"] for k, x in run._summaries.items()}).T
                own.insert(0, "end", times[start + length - 1])
                rows[times[start]] = own
                report(len(rows))
        table = pd.concat(rows, names=["start", "series"])
        return table if len(self._summaries) > 1 else table.droplevel("series")

    def __repr__(self) -> str:
        sentences = [self._finding(i, name) for i, name in enumerate(self._summaries)]
        sentences += [self._assumption(), *self._doubts]
        if problems := self.fit.source.problems():
            sentences += ["The fit may be unreliable.", *problems]
        return " ".join(sentences)

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, border=0)
        return f"<div><p>{escape(repr(self))}</p>{table}</div>"

    def _finding(self, series: int, name: str) -> str:
        (_, average), (_, total) = self._summaries[name].iterrows()
        label, seen = self._found.table.axis.label, ~np.isnan(self._observed[:, series])
        width = (average.upper - average.lower) or abs(average.observed) or 1.0

        def mean(column: str, sign: str = "") -> str:
            return _rounded(average[column], width, sign)

        def summed(column: str) -> str:
            return _rounded(total[column], width * seen.sum(), "+")

        shares = total[["relative", "relative_lower", "relative_upper"]]
        digits = int(shares.iloc[2] - shares.iloc[1] < 0.1) + int(
            width < 0.01 * abs(average.observed)
        )
        share = ", or {} ({} to {})".format(*(f"{x:+.{digits}%}" for x in shares))
        share *= bool(np.isfinite(shares).all())
        gaps = f" ({(~seen).sum():,} of {len(seen):,} values are missing)" * (not seen.all())
        is_clear = total.lower > 0 or total.upper < 0
        return (
            f"From {label(self._start)} to {label(self._stop - 1)}{gaps}, `{name}` averaged "
            f"{mean('observed')}, where {mean('expected')} was expected without the intervention. "
            f"The effect is {mean('effect', '+')} on average ({100 * self.level:g}% interval "
            f"{mean('lower', '+')} to {mean('upper', '+')}){share}"
            f", and {summed('effect')} in all ({summed('lower')} to {summed('upper')}). "
            + ("Chance is unlikely to explain that" if is_clear else "That could well be chance")
            + f": with no effect, a total so {'high' if total.effect > 0 else 'low'} has "
            f"probability {'at most ' * self._is_floor(total.tail_probability)}"
            f"{total.tail_probability:.2g}."
        )

    def _is_floor(self, probability: float) -> bool:
        """Tell whether no draw was as far out as the data."""
        return bool(probability * np.prod(self._found.draws.shape[:2]) < 1)

    def _assumption(self) -> str:
        table = self._found.table
        labels = (*table.groupings, *table.layout.keys) if isinstance(table, Panel) else ()
        read = [name for name in table.covariates if name not in labels]
        controls = [f"`{name}`" for name in read[:4]] + [f"{len(read) - 4} more"] * (len(read) > 4)
        controls += ["the untreated series"] * (not self._study.treated.all())
        if not controls:
            return (
                "With no controls, this assumes that the series would have gone on as before, and "
                "that nothing else affected it at the same time."
            )
        return (
            f"This assumes that the controls ({', '.join(controls)}) were not themselves affected, "
            "and that the response would have gone on following them as before."
        )


def _totals(values: Array, places: Array, count: int) -> Array:
    """Sum the leading axis into ``count`` places. One that gets no number is NaN."""
    totals, known = np.zeros((2, count, *values.shape[1:]))
    np.add.at(totals, places, np.nan_to_num(values))
    np.add.at(known, places, ~np.isnan(values))
    return np.where(known > 0, totals, np.nan)


def _rounded(value: float, width: float, sign: str) -> str:
    """Write a number to the second digit of its interval's width."""
    return f"{value:{sign},.{max(1 - int(np.floor(np.log10(width))), 0)}f}"
