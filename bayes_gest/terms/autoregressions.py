"""Autoregressions and ARIMA processes.

Both use the companion form in which the first state is the process, and each later state is what
the past contributes to a future value. A diffuse start is then flat on the first values, whatever
the coefficients.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.special import comb

from bayes_gest.arguments import flag, positive
from bayes_gest.arrays import Array, Tensor, Values, block_diagonal
from bayes_gest.data import Table
from bayes_gest.errors import DataError
from bayes_gest.parameters import REAL, Domain, Interval, JointNormal, Parameter, Stationary
from bayes_gest.parameters.unitless import damped_over
from bayes_gest.priors import Prior
from bayes_gest.terms.changes_of_variables import InterceptFunnel, LeverageRidge, Persistence
from bayes_gest.terms.static_design import mean_square_root
from bayes_gest.terms.term import Context, Shock, Term, difference_name, zero_sum_root

_HIGHEST_ORDER = 60


def _lag_parameter(context: Context, what: str, order: int, start: float, sign: float) -> Parameter:
    """Make the coefficients of a stable polynomial, or of any polynomial if ``sign`` is 0."""
    name = f"{context.name}_{what}"
    if order == 1:
        prior = Prior("Uniform", lower=-1.0, upper=1.0) if sign else Prior("Normal", mu=0, sigma=1)
        bounds = Interval(-1.0, 1.0) if sign else REAL
        return Parameter(name, prior, start, bounds, context.series, 0.2, [-0.5, 0.0, 0.5, 0.9])
    first = np.eye(order)[0]
    prior = Prior("Normal", mu=0.0, sigma=0.5 + 0.5 * first)
    domain: Domain = Stationary(sign) if sign else REAL
    coords = {**context.series, f"{name}_lag": range(1, order + 1)}
    return Parameter(name, prior, start * first, domain, coords, 0.2)


def _by_lag(coefficients: Tensor, order: int, rows: int) -> Tensor:
    """Place the coefficients of lags 1 to ``order`` in a vector over lags 0, 1, 2 and so on."""
    places = np.eye(rows)[:, 1 : order + 1]
    by_lag = coefficients[..., None] if order == 1 else coefficients
    return (places * by_lag[..., None, :]).sum(-1)


def _gather(vector: Tensor, sources: Array) -> Tensor:
    """Pick elements of the last axis, with 0 for a negative source."""
    return vector[..., np.maximum(sources, 0)] * (sources >= 0)


def _companion(phi: Tensor, size: int) -> Tensor:
    return phi[..., None] * np.eye(1, size) + np.eye(size, k=1)


class Autoregression(Term):
    """x[t] = sum_j phi[j] x[t - j] + drivers[t] + leverage on asinh(y[t - 1] / scale) + noise.

    The scale is the response's usual size, so that its units change nothing. It is the standard
    deviation of a normal with the same mean |y|, which is near 1 for daily returns in percent.

    In a stationary process the inputs are centred on their sample means, so that it has mean 0
    and the intercept stays the predictor's average.
    """

    keyword = "ar"
    shocks: tuple[Shock, ...] = (Shock("sd", order=0),)

    def __init__(
        self,
        context: Context,
        order: Any = 1,
        stationary: Any = True,
        leverage: Any = False,
        drivers: Any = (),
        leverage_scale: Any = None,
    ) -> None:
        super().__init__(context)
        self.size = context.whole("order", order, 1, _HIGHEST_ORDER)
        if flag(stationary, "stationary", context.error):
            self.stationary = range(self.size)
            self.shocks = (Shock("sd", order=0, damped_by="phi"),)
            times = len(context.table.axis)
            self.intercept_offer = partial(InterceptFunnel.offer, term=self.name, times=times)
        else:
            self.diffuse = range(self.size)
        self.has_feedback = flag(leverage, "leverage", context.error)
        drivers = drivers if isinstance(drivers, tuple) else (drivers,)
        self.drivers = [context.covariate("drivers", driver) for driver in drivers]
        if len(set(self.drivers)) < len(self.drivers):
            raise context.error("a driver is given twice")
        if leverage and not np.nanmin(context.responses) < 0 <= np.nanmax(context.responses):
            raise context.error("leverage needs a response with both signs, such as returns")
        self._leverage_scale = self._read_leverage_scale(leverage_scale)
        raw = self._raw_inputs(context.table, context.responses, np.flatnonzero(context.observed))
        self._means = {what: np.nanmean(x, axis=0) * bool(stationary) for what, x in raw.items()}
        self._effects = {what: self._effect(what, x) for what, x in raw.items()}
        extras = ["leverage"] if leverage else []
        extras += [driver.text for driver in self.drivers]
        self.description = f"{'' if stationary else 'free '}AR({self.size})"
        if extras:
            self.description += f" driven by {', '.join(extras)}"

    def _read_leverage_scale(self, given: Any) -> Array | float:
        if given is None:
            usual = np.sqrt(np.pi / 2) * np.nanmean(np.abs(self.context.responses), axis=0)
            return np.where(usual > 0, usual, 1.0)
        if not self.has_feedback:
            raise self.context.error("`leverage_scale` needs leverage=True")
        return positive(given, "leverage_scale", self.context.error)

    def coefficients(self) -> dict[str, Parameter]:
        if (gap := self.context.gap) is not None:
            # The correlation over a typical gap is then uniform.
            starts = [share ** (1 / gap) for share in (0.7, 0.1, 0.4, 0.95)]
            prior = Prior("Beta", alpha=gap, beta=1.0)
            name = f"{self.name}_phi"
            return {"phi": Parameter(name, prior, starts[0], Interval(0.0, 1.0), {}, 0.2, starts)}
        sign = 1.0 if self.stationary else 0.0
        phi = _lag_parameter(self.context, "phi", self.size, 0.7, sign)
        # The leverage's own change of variables includes this one.
        return {"phi": phi if self.has_feedback else replace(phi, offer=Persistence.offer)}

    def transition(self, parameters: Values) -> Tensor:
        if self.size == 1:
            return parameters["phi"][..., None, None]
        return _companion(parameters["phi"], self.size)

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        return np.eye(self.size, 1)

    def over(self, length: Tensor, parameters: Values) -> tuple[Tensor, Tensor]:
        if self.size > 1 or self._effects or not self.stationary:
            return super().over(length, parameters)
        phi = parameters["phi"]
        return self.transition({"phi": phi**length}), damped_over(length, phi)

    def effects(self) -> dict[str, Parameter]:
        return self._effects

    def _effect(self, what: str, inputs: Array) -> Parameter:
        """Make the coefficients of some inputs (rows, 1 or p, count)."""
        context = self.context
        name = f"{self.name}_{what}"
        scale = context.per_series(context.scale.size)
        if what == "leverage":
            sizes = np.nanstd(inputs, axis=0)
            size = scale[..., None] / context.per_series(np.where(sizes > 0, sizes, 1))
            coords = {**context.series, "sign": ["negative", "positive"]}
            prior = Prior("Normal", mu=0.0, sigma=size)
            ridge = partial(LeverageRidge.beside, phi=f"{self.name}_phi")
            offer = ridge if self.stationary else None
            return Parameter(name, prior, 0.0, REAL, coords, 0.1 * size, offer=offer)
        root = mean_square_root(np.nan_to_num(inputs - self._means[what])[:, 0])
        mean = np.zeros((*scale.shape, len(root)))
        (prior,) = JointNormal((name,), root, mean, scale, is_vector=True).marginals()
        coords = {**context.series, f"{self.name}_driver": [d.text for d in self.drivers]}
        return Parameter(name, prior, 0.0, REAL, coords, 0.1 * np.array(prior.arguments["sigma"]))

    def inputs(self, table: Table, responses: Array, rows: Array) -> dict[str, Array]:
        """An input that is not known, after a missing response or before the start, adds 0."""
        raw = self._raw_inputs(table, responses, rows)
        return {what: np.nan_to_num(x - self._means[what]) for what, x in raw.items()}

    def _raw_inputs(self, table: Table, responses: Array, rows: Array) -> dict[str, Array]:
        raw = {}
        if self.has_feedback:
            scaled = responses[..., rows - 1, :] / self._leverage_scale
            last = np.where(rows[:, None] > 0, np.arcsinh(scaled), np.nan)
            raw["leverage"] = np.stack([np.minimum(last, 0.0), np.maximum(last, 0.0)], axis=-1)
        if self.drivers:
            if not table.present.all() and any(d.columns for d in self.drivers):
                raise DataError(
                    f"`{self.context.text}` needs its drivers at every time, but the data have no "
                    f"row for {table.axis.label(int(table.present.argmin()))}. Add the row, with a "
                    "missing response."
                )
            columns = [driver.evaluate(table)[rows] for driver in self.drivers]
            raw["drivers"] = np.stack(columns, axis=-1)[:, None, :]
        return raw


class Arima(Term):
    """phi(L) Phi(L^s) (1 - L)^d (1 - L^s)^D x[t] = theta(L) Theta(L^s) noise.

    The first states are the past values that differencing needs; the rest are the ARMA part.
    """

    keyword = "arima"
    shocks = (Shock("sd", order=0),)

    def __init__(self, context: Context, p: Any, d: Any, q: Any, seasonal: Any = None) -> None:
        super().__init__(context)
        p, q = (context.whole(name, v, 0, _HIGHEST_ORDER) for name, v in (("p", p), ("q", q)))
        d = context.whole("d", d, 0, 3)
        self.description = f"ARIMA({p}, {d}, {q})"
        seasonal_p = 0
        seasonal_d = 0
        seasonal_q = 0
        self.period = 1
        if seasonal is not None:
            if not isinstance(seasonal, tuple) or len(seasonal) != 4:
                raise context.error("`seasonal` must be [P, D, Q, period]")
            seasonal_p, seasonal_d, seasonal_q = (
                context.whole("seasonal", v, 0, 3) for v in seasonal[:3]
            )
            self.period = context.whole("seasonal's period", seasonal[3], 2, 366)
            self.description += (
                f"({seasonal_p}, {seasonal_d}, {seasonal_q}) of period {self.period}"
            )
        self.orders = {
            "phi": p,
            "theta": q,
            "seasonal_phi": seasonal_p,
            "seasonal_theta": seasonal_q,
        }
        self._differences = d
        self._seasonal_differences = seasonal_d
        factors = [[1.0, -1.0]] * d + [[1.0, *[0.0] * (self.period - 1), -1.0]] * seasonal_d
        self.past = -reduce(np.convolve, factors, np.ones(1))[1:]
        self.width = max(p + seasonal_p * self.period, q + seasonal_q * self.period + 1)
        self.size = len(self.past) + self.width
        self.diffuse = range(len(self.past))
        self.stationary = range(len(self.past), self.size)
        self.has_level = bool(len(self.past))

    def coefficients(self) -> dict[str, Parameter]:
        items = {
            what: _lag_parameter(self.context, what, order, 0.2, 1.0 if "phi" in what else -1.0)
            for what, order in self.orders.items()
            if order
        }
        if not self.context.series and {"phi", "theta"} <= items.keys():
            items["theta"] = replace(items["theta"], cancels=items["phi"].name)
        return items

    def _polynomial(self, what: str, sign: float, parameters: Values) -> Tensor:
        """Multiply out the ordinary and the seasonal polynomial, over lags 0 to ``width``."""
        rows = self.width + 1
        order = self.orders[what]
        ordinary = np.eye(rows)[0] + (
            sign * _by_lag(parameters[what], order, rows) if order else 0.0
        )
        result = ordinary
        count = self.orders[f"seasonal_{what}"]
        for j in range(count):
            coefficients = parameters[f"seasonal_{what}"]
            coefficient = coefficients[..., j] if count > 1 else coefficients
            shifted = _gather(ordinary, np.arange(rows) - (j + 1) * self.period)
            result = result + sign * coefficient[..., None] * shifted
        return result

    def transition(self, parameters: Values) -> Tensor:
        count = len(self.past)
        arma = _companion(-self._polynomial("phi", -1.0, parameters)[..., 1:], self.width)
        result = block_diagonal([np.eye(count, k=-1), arma], [(count, count), (self.width,) * 2])
        return result + np.eye(self.size, 1) * self._design_row() * bool(count)

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        theta = self._polynomial("theta", 1.0, parameters)
        return _gather(theta, np.arange(self.size) - len(self.past))[..., None]

    def design(self, table: Table) -> Array:
        return self._design_row()

    def level_direction(self) -> Array:
        return np.ones(len(self.diffuse)) * self.has_level

    def start_parts(self) -> dict[str, Array]:
        """The past values that differencing removes: polynomials in the lag, and seasons."""
        lags = np.arange(len(self.past))[:, None]
        orders = range(self._differences + self._seasonal_differences)
        parts = {difference_name(order): comb(lags, order) for order in orders}
        if self._seasonal_differences:
            pattern = zero_sum_root(self.period)[lags[:, 0] % self.period]
            powers = range(self._seasonal_differences)
            parts["season"] = np.hstack([pattern * (lags // self.period) ** k for k in powers])
        return parts

    def _design_row(self) -> Array:
        return np.concatenate([self.past, np.eye(self.width)[0]])[None]
