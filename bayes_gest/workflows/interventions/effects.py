"""What `impact` returns: the differences between the data and what would have been."""

from dataclasses import replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arguments import whole_number
from bayes_gest.errors import DataError, warn
from bayes_gest.progress import is_shown, progress, shows_progress
from bayes_gest.results import plots
from bayes_gest.results.forecasting import precision
from bayes_gest.workflows.interventions import words
from bayes_gest.workflows.interventions.accumulation import overconfidence
from bayes_gest.workflows.interventions.counterfactual import Study, sum_into
from bayes_gest.workflows.interventions.plots import impact_layout
from bayes_gest.workflows.interventions.schedule import TreatmentSchedule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AMOUNTS = ["observed", "expected", "effect", "lower", "upper"]


class Impact:
    """The effect of an intervention, as `impact` returns it. It prints as a paragraph.

    Attributes
    ----------
    fit : Fit
        The fit to the unaffected data, to check as any other.
    level : float
        The probability of the intervals.
    """

    def __init__(
        self, study: Study, schedule: TreatmentSchedule, level: float, *, is_placebo: bool = False
    ) -> None:
        counterfactual = study.run(schedule)
        self._study = study
        self._progressbar = is_shown()
        self._counterfactual = counterfactual
        self.fit = counterfactual.fit
        self.level = level
        self._doubts: list[str] = []
        self._summaries = {name: self._summarise(i) for i, name in enumerate(counterfactual.names)}
        if not is_placebo:
            self._doubts += overconfidence(counterfactual)
        for doubt in self._doubts:
            warn(doubt)

    def _summarise(self, series: int) -> pd.DataFrame:
        seen = ~np.isnan(self._counterfactual.compared[:, series])
        observed = self._counterfactual.compared[seen, series].sum()
        totals = self._counterfactual.draws[..., seen, series].sum(axis=-1).ravel()
        least, most = np.quantile(totals, [(1 - self.level) / 2, (1 + self.level) / 2])
        expected = totals.mean()
        if precision.is_decided_by_few(precision.terms_of_mean(totals, totals)):
            expected = np.median(totals)
            name = self._counterfactual.names[series]
            self._doubts.append(
                f"The forecast of `{name}` has tails so heavy that a few draws would decide its "
                "mean, so `expected` is its median."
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
            the probability, with no effect, of a total as far out on the same side. Several
            responses add a level to the index.
        """
        if len(self._summaries) > 1:
            return pd.concat(self._summaries, names=["series", None])
        return self._summaries[self._counterfactual.names[0]].copy()

    @property
    def effects(self) -> xr.DataArray:
        """Draws of the data less what would have been, over (chain, draw, time).

        It is NaN where nothing was observed, and before a series' own start. Several treated series
        add ``group``, and several responses ``series``. Replicates are summed.
        """
        counterfactual = self._counterfactual
        axis = counterfactual.table.axis
        index = counterfactual.table.index
        rows = counterfactual.rows
        start = counterfactual.schedule.first_counted
        groups = index.get_level_values("group")[rows] if "group" in index.names else rows * 0
        codes, labels = pd.factorize(groups, sort=True)
        steps = counterfactual.table.steps[rows] - start
        chains, draws, _, p = counterfactual.draws.shape
        shape = counterfactual.schedule.stop - start, len(labels)
        effects = np.moveaxis(counterfactual.compared - counterfactual.draws, 2, 0)
        totals = sum_into(effects, np.ravel_multi_index((steps, codes), shape), shape[0] * shape[1])
        times = axis.index[start : counterfactual.schedule.stop]
        coords = {"time": times, "group": labels, "chain": np.arange(chains)}
        coords |= {"draw": np.arange(draws), "series": pd.Index(counterfactual.names)}
        result = xr.DataArray(
            totals.reshape(*shape, chains, draws, p), coords, tuple(coords), "effect"
        )
        single = {dim: 0 for dim in ("group", "series") if result.sizes[dim] == 1}
        return result.isel(single, drop=True).transpose("chain", "draw", ...)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the data with what would have been, the effect at each time, and its running total.

        Several treated series are summed, and a line marks each start.

        Parameters
        ----------
        ax : matplotlib Axes, sequence of Axes, or Figure, optional
            Where to draw. Given too few axes for every panel, the plot keeps its leading panels.
        """
        counterfactual = self._counterfactual
        table = counterfactual.table
        schedule = counterfactual.schedule
        is_treated = np.isin(table.groups.codes, counterfactual.counted_series)
        rows = np.flatnonzero(is_treated & (table.steps < schedule.stop))
        observed = sum_into(counterfactual.observed[rows], table.steps[rows], schedule.stop)
        is_counted = np.isin(schedule.series, counterfactual.counted_series)
        starts = np.unique(schedule.counted[is_counted])
        times = table.axis.index[: schedule.stop]
        layout = impact_layout(
            times,
            counterfactual.names,
            observed,
            counterfactual.effects_by_time(),
            starts,
            self.level,
        )
        return plots.render(layout, ax)

    @shows_progress
    def placebo(self, n: int = 5, *, progressbar: bool | None = None) -> pd.DataFrame:
        """Run the same analysis at earlier starts, where there was no intervention to find.

        Each run is as long as the real one, but no longer than a third of the time before it, and
        ends before the real start. They overlap only where they must. Series with starts of their
        own join a run after the same share of it as they joined the real one.

        Parameters
        ----------
        n : int
            How many runs. Each fits the model again.
        progressbar : bool, optional
            Whether to show progress. By default, as `impact` did.

        Returns
        -------
        pandas.DataFrame
            A row for each ``start``: its ``end``, and the ``cumulative`` row of its `summary`. If
            many intervals miss 0, the model is too sure of its forecasts.
        """
        count = whole_number(n, "n")
        study = self._study
        schedule = self._counterfactual.schedule
        first = schedule.first_hidden
        earliest = max(first // 3, 1)
        length = min(schedule.stop - schedule.first_counted, earliest)
        room = first - length - earliest + 1
        if count > room:
            raise DataError(f"The {first} times before the start have room for {room} placebos.")
        lowest = max(first - count * length, earliest)
        starts = np.linspace(lowest, first - length, count).round().astype(int).tolist()
        quiet = replace(study, progressbar=False)
        times = study.table.axis.index
        rows = {}
        with progress("Placebos", count, is_shown()) as report:
            for start in starts:
                try:
                    run = Impact(quiet, schedule.moved(start, length), self.level, is_placebo=True)
                except DataError as error:
                    raise DataError(
                        f"The placebo at {study.table.axis.label(start)} failed, and a smaller `n` "
                        f"may start later. {error}"
                    ) from error
                cumulative = pd.DataFrame(
                    {name: summary.loc["cumulative"] for name, summary in run._summaries.items()}
                ).T
                cumulative.insert(0, "end", times[start + length - 1])
                rows[times[start]] = cumulative
                report(len(rows))
        table = pd.concat(rows, names=["start", "series"])
        return table if len(self._summaries) > 1 else table.droplevel("series")

    def __repr__(self) -> str:
        sentences = [
            words.finding(self._counterfactual, response, summary, self.level)
            for response, summary in enumerate(self._summaries.values())
        ]
        sentences += words.omissions(self._counterfactual)
        sentences += [words.assumption(self._counterfactual, self._study), *self._doubts]
        if problems := self.fit.source.problems():
            sentences += ["The fit may be unreliable.", *problems]
        return " ".join(sentences)

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, border=0)
        return f"<div><p>{escape(repr(self))}</p>{table}</div>"
