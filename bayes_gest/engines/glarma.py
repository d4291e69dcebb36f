"""Counts whose predictor has an ARMA term in their own past residuals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import xlog1py, xlogy

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, each_draw
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.base.recursive import RecursiveEngine
from bayes_gest.errors import DataError, NumericalError
from bayes_gest.families import algebra as xp
from bayes_gest.families.special import log_rising_ratio
from bayes_gest.kernels.glarma import glarma_adjoint, glarma_filter, glarma_residuals
from bayes_gest.ops.compiler.kernel import KernelOp
from bayes_gest.parameters import Parameters
from bayes_gest.structure import OneStep, Paths, States
from bayes_gest.structure.records import Serial
from bayes_gest.structure.response import Response

GLARMA_FILTER = KernelOp(
    glarma_filter,
    ["density", "state", "residual", "record"],
    glarma_adjoint,
    ["predictor", "phi", "theta", "shapes"],
)

POWERS = {"pearson": (0.5, 0.5), "score": (1.0, 0.0), "identity": (0.0, 0.0), "power": None}
"""For each kind of residual, the powers of the mean and of variance / mean that divide it.

The binomial's variance takes the first. None stands for the parameter ``power``, twice.
"""

# Beyond this a mean is no longer a number of events, and whole numbers are not exact.
_LARGEST_LOG_MEAN = np.log(2.0**53)


class Recursion(NamedTuple):
    """The lags, and the kind of residual that they read."""

    ar: Array
    ma: Array
    residuals: str

    @property
    def reach(self) -> int:
        """The longest lag."""
        return int(max([1, *self.ar, *self.ma]))

    def powers(self, values: Values) -> Sequence[Tensor]:
        """Return the two powers of `POWERS`."""
        return POWERS[self.residuals] or (values["power"],) * 2


class GlarmaEngine(RecursiveEngine, FamilyEngine):
    """link(mu[t]) = fixed effects + an ARMA in the scaled residuals of earlier times."""

    def __init__(
        self,
        mu: States,
        parameters: Parameters,
        respond: Callable[[Table, Array], Response],
        recursion: Recursion,
    ) -> None:
        self.parameters = parameters
        self._respond = respond
        self.recursion = recursion
        self._bind({"mu": mu})

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        self.response = self._respond(self.observations.table, self.y)
        self.family = self.response.family
        trials = self.response.trials
        self.binomial = trials is not None
        self.trials = np.ones(len(self.y)) if trials is None else trials

    def describe(self) -> list[str]:
        family = self.family
        ar, ma, residuals = self.recursion
        terms = [f"phi[{lag}] (mu_arma + e)[t - {lag}]" for lag in ar]
        terms += [f"theta[{lag}] e[t - {lag}]" for lag in ma]
        scale = {
            "pearson": " / sqrt(variance)",
            "score": " / variance" if self.binomial else " / mean",
            "identity": "",
            "power": " / variance^power",
        }[residuals]
        name = self.observations.names[0]
        lines = [
            f"{name} ~ {family.name}({', '.join(family.parameters)})",
            f"{family.links['mu'].name}(mu) = {self.mu.predictor.describe()}",
        ]
        if terms:
            lines[1] += " + mu_arma"
            lines += [f"mu_arma[t] = {' + '.join(terms)}", f"e = ({name} - mean){scale}"]
        return lines

    def check_estimable(self) -> None:
        y = self.y[self.scored]
        trials = self.trials[self.scored]
        free = set(self.serial.coefficients) - set(self.parameters.fixed)
        is_degenerate = not y.any() or (self.binomial and (y == trials).all())
        if free and is_degenerate:
            raise DataError(
                f"`{self.observations.names[0]}` is {'all its trials' if y.any() else 0} wherever "
                "it is observed, so its serial dependence cannot be estimated. Check the column, "
                "or drop `ar` and `ma`."
            )

    @property
    def serial(self) -> Serial:
        parameters = self.parameters
        unidentified = None
        shared = np.intersect1d(self.recursion.ar, self.recursion.ma)
        if len(shared) and not {"phi", "theta"} & set(parameters.fixed):
            unidentified = f"`phi` and `theta`, which cancel at lag {shared[0]},"
        if "power" in parameters and "power" not in parameters.fixed:
            unidentified = "`power`"
        return Serial(tuple(name for name in ("phi", "theta") if name in parameters), unidentified)

    def _filter(self, values: Values, y: Tensor, hold: Hold = keep) -> Sequence[Tensor]:
        recursion = self.recursion
        empty = np.zeros(0)
        shapes = [values.get("sigma", np.zeros(())), *recursion.powers(values)]
        return GLARMA_FILTER.run(  # type: ignore[no-any-return]
            y,
            hold("", self.trials),
            self.predictor(values, hold),
            values.get("phi", empty),
            values.get("theta", empty),
            pt.stack(shapes) if is_symbolic(*shapes) else hold("", np.array(shapes, float)),
            hold("", recursion.ar),
            hold("", recursion.ma),
            self.binomial,
        )

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        log_density = self._filter(values, y[:, 0], hold)[0]
        # The terms that the kernel leaves out are 0 at a count of 0, so 0 replaces a missing count.
        y = xp.where(hold("", self.scored), y[:, 0], 0.0)
        log_constant = -xp.gammaln(y + 1)
        if self.binomial:
            trials = hold("", self.trials)
            log_constant += xp.gammaln(trials + 1) - xp.gammaln(trials - y + 1)
        if "sigma" in values:
            log_density += log_rising_ratio(1 / values["sigma"], y)
        return log_density + log_constant

    def explain_failure(self, values: Values) -> str | None:
        broken = np.isnan(self._filter(values, self.y)[1])
        return self._explosion(int(broken.argmax())) if broken.any() else None

    def _explosion(self, t: int) -> str:
        return (
            f"The GLARMA recursion explodes at {self.observations.table.axis.label(t)}: a residual "
            "has driven the mean beyond what a number can hold. Use smaller `phi` and `theta`, or "
            "narrower priors for them, or another kind of `residuals`."
        )

    def _checked_filter(self, values: Values) -> Array:
        """Return the state and the residual, (2, n). Raises if the recursion explodes."""
        outputs = np.array(self._filter(values, self.y)[1:3])
        if np.isnan(outputs[0, -1]):
            raise NumericalError(self.explain_failure(values))
        return outputs

    def _paths(self, draws: Draws, state: Array, predictor: Array) -> Paths:
        paths = {"mu_arma": state, "mu": self.family.links["mu"].inverse(predictor + state)}
        if "sigma" in draws:
            paths["sigma"] = np.broadcast_to(draws["sigma"], state.T.shape).T
        return paths

    def paths(self, draws: Draws, rng: Rng | None = None) -> Paths:
        draws = self.prepared(draws)
        state = each_draw(lambda values: self._checked_filter(values)[0], draws)
        return self._paths(draws, state, each_draw(self.predictor, draws))

    filtered = paths  # which the parameters and the past fix

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        paths = self.paths({name: np.asarray(value)[None] for name, value in values.items()})
        return {name: path[0] for name, path in paths.items()}, {}

    def _clip_mean(self, paths: Paths) -> Paths:
        # A mean that has rounded onto the end of its range is moved just inside.
        lower, upper = self.family.bounds("mu")
        return paths | {"mu": np.clip(paths["mu"], lower + 1e-300, np.nextafter(upper, lower))}

    def _family_arguments(self, paths: Paths, rows: int | slice = slice(None)) -> Values:
        return self.response.arguments(self._clip_mean(paths), rows)

    def fitted(self, draws: Draws, paths: Paths) -> Array:
        return np.asarray(paths["mu"] * self.trials)[..., None]

    def one_step(self, draws: Draws) -> OneStep:
        return self._independent(self._clip_mean(self.paths(draws)))

    @np.errstate(all="ignore")
    def deviance_residuals(self, draws: Draws) -> Array:
        paths = self.paths(draws)
        y = self.y
        mean = self.fitted(draws, paths)[..., 0]
        half_deviance = xlogy(y, y / np.maximum(mean, 1e-300))
        if self.binomial:
            failures = self.trials - y
            half_deviance += xlogy(failures, failures / np.maximum(self.trials - mean, 1e-300))
        elif "sigma" in paths:
            size = 1 / paths["sigma"]
            half_deviance -= xlog1py(y + size, (y - mean) / (mean + size))
        else:
            half_deviance -= y - mean
        return np.asarray(np.sign(y - mean) * np.sqrt(2 * np.maximum(half_deviance, 0.0)))[
            ..., None
        ]

    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        return np.asarray(self.family.random(random_seed=rng, **self._family_arguments(paths)))[
            ..., None
        ]

    def conditional_density(self, draws: Draws, paths: Paths) -> Array:
        return np.where(
            self.scored, self.family.logpdf(self.y, **self._family_arguments(paths)), 0.0
        )

    def _first_memory(self, draws: Draws) -> Draws:
        zeros = np.zeros((count_draws(draws), self.recursion.reach))
        return {"state": zeros, "residual": zeros}

    def _last_memory(self, values: Values) -> Values:
        reach = self.recursion.reach
        state, residual = np.hstack([np.zeros((2, reach)), self._checked_filter(values)])[
            :, -reach:
        ]
        return {"state": state, "residual": residual}

    def _next_state(self, memory: Draws, draws: Draws) -> Array:
        ar, ma, _ = self.recursion
        state = memory["state"]
        residual = memory["residual"]
        ma_part = (draws.get("theta", 0.0) * residual[:, -ma]).sum(axis=1)
        ar_part = (draws.get("phi", 0.0) * (state + residual)[:, -ar]).sum(axis=1)
        return np.asarray(ma_part + ar_part)

    def _next_density(self, memory: Draws, draws: Draws, t: int, predictor: Array) -> Array:
        linked = {"mu": predictor + self._next_state(memory, draws)}
        if "sigma" in draws:
            linked["sigma"] = np.log(draws["sigma"])
        return self.response.log_density_at(t, linked)

    def _next_draw(
        self, memory: Draws, draws: Draws, t: int, predictor: Array, rng: Rng
    ) -> tuple[Array, Paths]:
        state = self._next_state(memory, draws)
        linked = predictor + state
        if not (np.isfinite(linked) & (self.binomial | (linked < _LARGEST_LOG_MEAN))).all():
            raise NumericalError(self._explosion(t))
        paths = self._paths(draws, state, predictor)
        return self.family.random(random_seed=rng, **self._family_arguments(paths, t)), paths

    def _absorb(
        self, memory: Draws, draws: Draws, t: int, predictor: Array, y: Array, paths: Paths
    ) -> Draws:
        state = self._next_state(memory, draws)
        shapes = (draws.get("sigma", 0.0), *self.recursion.powers(draws))
        residual = glarma_residuals(
            y,
            self.trials[t],
            predictor + state,
            *(np.broadcast_to(shape, y.shape) for shape in shapes),
            self.binomial,
        )
        return {
            name: np.column_stack([memory[name][:, 1:], new])
            for name, new in {"state": state, "residual": residual}.items()
        }
