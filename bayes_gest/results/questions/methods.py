"""The public methods, which a fit, an estimate and an ensemble share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from bayes_gest.arguments import Seed, flag, generator
from bayes_gest.progress import shows_progress
from bayes_gest.results.checking.alarms import Alarms
from bayes_gest.results.forecasting.forecasts import read_quantiles
from bayes_gest.results.plots import FigureLayout, anomaly_layout, effect_layout
from bayes_gest.results.questions import frames, predictions
from bayes_gest.results.questions.asking import Respondent
from bayes_gest.results.questions.effects import read_by
from bayes_gest.results.questions.own_scale import OwnScale


class Questions(ABC):
    """Predictions at any rows, the effects of covariates, and anomalies."""

    _is_mixture: ClassVar[bool] = False

    @abstractmethod
    def _respondents(self) -> Sequence[Respondent]:
        """Return the models that answer, each with its share of the draws."""

    @shows_progress
    def predict(
        self, data: Any, random_seed: Seed = None, *, progressbar: bool | None = None
    ) -> xr.Dataset:
        """Draw a new response at each of some rows, given all the fitted data.

        A row may be at a fitted time, between two or after the last, and of a series that was
        fitted or a new one. The rows of one draw share their paths and random effects, so sums and
        differences of draws are right.

        Parameters
        ----------
        data : DataFrame or dict
            Each row's time, its series in a panel, and its covariates. A covariate may be left out
            where a fitted row has it, or where no series ever changed it. Responses are not read.
        random_seed : int or numpy.random.Generator, optional
        progressbar : bool, optional
            Whether a long call shows its progress. By default, as the fit did.

        Returns
        -------
        xarray.Dataset
            Over (chain, draw, row), in the order of ``data``: each response under its own name,
            its ``expected`` value given the draw, and the family's parameters, which an `Ensemble`
            leaves out. With ``log(y)`` it holds ``y`` too, and ``expected`` is that of ``y``.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
        >>> draws = estimate.predict({"year": [1900, 1975]}, random_seed=1)
        >>> list(draws), draws["flow"].shape
        (['flow', 'expected', 'mu', 'sigma'], (1, 4000, 2))
        """
        rng = generator(random_seed)
        parts, rows = predictions.predict(self._respondents(), data, rng)
        return predictions.label(parts, rows, rng, is_mixture=self._is_mixture)

    @shows_progress
    def predict_table(
        self,
        data: Any,
        random_seed: Seed = None,
        *,
        quantiles: Sequence[float] = (0.025, 0.1, 0.5, 0.9, 0.975),
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Summarise `predict` in a tidy table, on the response's own scale.

        Parameters
        ----------
        data, random_seed, progressbar
            As for `predict`.
        quantiles : sequence of float
            The probabilities to tabulate.

        Returns
        -------
        pandas.DataFrame
            The columns of `forecast_table`, for the rows of ``data`` in their order. Several
            responses come one after another.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> estimate = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).mle()
        >>> list(estimate.predict_table({"year": 1900}, quantiles=[0.05, 0.95]))
        ['time', 'series', 'mean', 'sd', '5%', '95%']
        """
        levels = read_quantiles(quantiles)
        rng = generator(random_seed)
        parts, rows = predictions.predict(self._respondents(), data, rng, for_table=True)
        return predictions.tabulate(parts, rows, levels, is_mixture=self._is_mixture)

    @shows_progress
    def effect(
        self,
        x: str,
        values: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Average the expected response over the fitted rows, with ``x`` set to each value.

        The covariate is set in every term of every parameter, and at all its lags. All else is as
        it was: other covariates, paths, random effects, and any earlier responses that the model
        reads. Setting the time moves each row to that time.

        Parameters
        ----------
        x : str
            A covariate, or the time.
        values : sequence, optional
            By default every label, or a grid over the fitted range.
        by : str or sequence of str, optional
            Average apart the rows of each value of some columns. With ``"lag"``, ``x`` is set only
            so many steps before each row, which splits a lasting effect into its lags.
        level : float
            The probability of the interval. An estimate's allows for its standard errors.
        progressbar : bool, optional
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            ``mean``, ``lower`` and ``upper`` on the response's own scale, indexed by the values,
            then by ``by``, and then by ``series`` if there are several responses.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ year", bg.datasets.load("nile"))
        >>> model.mle().effect("year", [1900, 1950])["mean"].round().tolist()
        [975.0, 839.0]
        """
        coverage = _read_level(level)
        return frames.effect_frame(self._respondents(), x, values, read_by(by), coverage)

    @shows_progress
    def contrast(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        data: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Compare the average expected response under two settings of some covariates.

        Parameters
        ----------
        first, second : dict
            One value for each of the same covariates, which are set as in `effect`.
        data : DataFrame or dict, optional
            The rows to average over, as for `predict`; by default the fitted ones. A row that names
            no series stands for every one, so ``{"month": 5}`` is all the series at month 5.
            One that names no time stands for its series' fitted times.
        by : str or sequence of str, optional
            As for `effect`. It may also name any other column of ``data``.
        level, progressbar
            As for `effect`.

        Returns
        -------
        pandas.DataFrame
            The rows ``difference`` (first less second) and ``ratio``, each split by ``by``. The
            columns are ``mean``, ``lower``, ``upper`` and ``probability_above``, that of passing
            0 or 1. The ratio is NaN if the second average may have either sign.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ year", bg.datasets.load("nile"))
        >>> change = model.mle().contrast({"year": 1950}, {"year": 1900})
        >>> change["mean"].round(2).to_dict()
        {'difference': -135.72, 'ratio': 0.86}
        """
        coverage = _read_level(level)
        return frames.contrast_frame(
            self._respondents(), first, second, data, read_by(by), coverage
        )

    def _effect_layout(self, x: str | None, values: Any, by: Any) -> FigureLayout:
        if x is None:
            raise ValueError('A plot of kind "effect" needs a covariate, as in x="dose".')
        effect = self.effect(x, values, by)
        reader = frames.reader_of(self._respondents(), x)
        engine = reader.source.engine
        names = [OwnScale(engine, index).name for index in range(len(engine.observations.names))]
        return effect_layout(effect, names, frames.fitted_values(reader, x))

    @shows_progress
    def anomalies(
        self,
        level: float = 0.01,
        *,
        longest: int | None = None,
        baseline: Any = None,
        side: str = "both",
        every: bool = False,
        progressbar: bool | None = None,
    ) -> pd.DataFrame:
        """Return the observations that lie too far outside their one-step intervals.

        Each is set aside before the next time is tested, and the model is fitted again without
        them, so that an outbreak does not hide its own later weeks. An ensemble is made afresh,
        weights and all.

        Parameters
        ----------
        level : float
            The false discovery rate: the share of the rows returned that may be false alarms.
            With ``baseline`` it is the false alarm rate: the chance of flagging an ordinary row.
        longest : int, optional
            The most times that an outbreak can last; by default a tenth of the series or of the
            baseline, and at least 12. A longer one is taken as a lasting change, with a warning.
        baseline : time, optional
            Fit the model afresh to the rows up to and at this time, and judge each later row as
            it would have been judged then. No row then changes an earlier verdict.
        side : {"both", "upper", "lower"}
            Which values to flag. ``"upper"`` is for outbreaks, and the other limit is infinite.
        every : bool
            List every time that is judged, and not only the anomalies.

        Returns
        -------
        pandas.DataFrame
            By time: ``observed``, ``expected``, the limits ``lower`` and ``upper`` that hold
            ``1 - level``, and the ``tail_probability`` of a value as far out on the same side.
            ``every`` adds ``lower_threshold`` and ``upper_threshold``, beyond which a value is
            an ``anomaly``. With ``baseline`` those are the limits.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> nile = bg.datasets.load("nile")
        >>> nile.loc[1950:1951, "flow"] += 1000
        >>> bg.GaussianSSM("flow ~ rw()", nile).mle().anomalies().index.tolist()
        [1950, 1951]
        >>> estimate = bg.GaussianSSM("flow ~ rw()", nile).mle()
        >>> estimate.anomalies(baseline=1940, side="upper").index.tolist()
        [1950, 1951]
        """
        every = flag(every, "every")
        return self._alarms(level, longest, baseline, side).table(every=every)

    @abstractmethod
    def _alarms(self, level: float, longest: int | None, baseline: Any, side: str) -> Alarms:
        """Search for anomalies, or recall the search."""

    def _anomaly_layout(
        self, level: float | None, longest: int | None, baseline: Any, side: str | None, groups: Any
    ) -> FigureLayout:
        level = 0.01 if level is None else level
        side = "both" if side is None else side
        return anomaly_layout(self._alarms(level, longest, baseline, side), groups)


def _read_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` must be a probability such as 0.95, not {level!r}.")
    return float(level)
