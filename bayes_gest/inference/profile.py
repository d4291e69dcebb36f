"""Profile likelihood intervals."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.stats import chi2

from bayes_gest.arrays import Array
from bayes_gest.errors import FormulaError, NumericalError, suggest
from bayes_gest.inference.likelihood import checked_at, objective_of
from bayes_gest.inference.multistart import may_be_zero
from bayes_gest.inference.optimise import EDGE, Objective, longest_steps, maximise_locally
from bayes_gest.inference.population import marginal_problem
from bayes_gest.inference.records import Likelihood, Maximum
from bayes_gest.parameters import Interval, Parameters
from bayes_gest.parameters.tied import TiedPrior
from bayes_gest.priors import Prior


def profile_table(
    parameters: Parameters,
    likelihoods: Mapping[str, Callable[[], Likelihood]],
    maximum: Maximum,
    names: str | Sequence[str] | None,
    level: float,
) -> pd.DataFrame:
    """Return the estimate and the interval of each element of the named parameters."""
    if maximum.method not in likelihoods:
        raise ValueError(f'"{maximum.method}" maximises no likelihood to profile. Use `mle()`.')
    likelihood = checked_at(likelihoods[maximum.method](), maximum.values)[0]
    parameters, likelihood = marginal_problem(parameters, likelihood, maximum.values)
    free = {item.name: item for item in parameters.free}
    chosen = [names] if isinstance(names, str) else list(free if names is None else names)
    for name in chosen:
        if name not in free:
            raise FormulaError(f"`{name}` is not a free parameter. {suggest(name, free)}")
    if not (isinstance(level, float) and 0 < level < 1):
        raise ValueError(f"`level` must be between 0 and 1, not {level!r}.")
    rows = {}
    for name in chosen:
        profiled = parameters
        if name in parameters.jointly:  # its own prior gives it its own coordinates
            profiled = parameters.with_priors({name: Prior("Flat")})
        elif name in parameters.centred and isinstance(prior := parameters[name].prior, TiedPrior):
            profiled = parameters.with_priors({name: prior.alone()})
        profile = Profile(profiled, likelihood, maximum)
        for label, index in free[name].elements().items():
            rows[label] = [maximum.values[name][index], *profile.interval(name, index, level)]
    return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "lower", "upper"], float)


class Profile:
    """The values of a parameter that a likelihood-ratio test would not reject."""

    def __init__(self, parameters: Parameters, likelihood: Likelihood, maximum: Maximum) -> None:
        self.parameters = parameters
        self.max_log_likelihood = maximum.log_likelihood
        if likelihood.check is not None:  # whose value may have come from a finer likelihood
            self.max_log_likelihood = likelihood.evaluate(maximum.values)
        self.objective = objective_of(parameters, likelihood)
        self.x = parameters.unconstrain(maximum.values)
        # An sd estimated at 0 moves to where the likelihood starts to depend on it.
        for index in np.flatnonzero(may_be_zero(parameters) & ~np.isfinite(self.x)):
            self.x[index] = -1e4
        for index in np.flatnonzero(self.x == -1e4):
            for shift in np.arange(0, -EDGE, -0.5):
                before = self.objective.at(self.x)
                self.x[index] = parameters.start()[index] + shift
                if self.objective.at(self.x) > before - 0.02:
                    break
                self.x[index] = -1e4
        self.steps = parameters.steps()
        self.longest = longest_steps(parameters)

    def interval(self, name: str, index: tuple[int, ...], level: float) -> tuple[float, float]:
        """Return the ends for one element of a parameter."""
        item = self.parameters[name]
        drop = chi2.ppf(level, 1) / 2

        def value(x: Array) -> float:
            return float(np.asarray(self.parameters.constrain(x)[0][name])[index])

        if type(item.domain) is Interval:
            place = np.r_[self.parameters.slices[name]].reshape(item.shape)[index]
            bounded = item.domain.is_bounded
            ends = [value(self._along(place, sign, drop, bounded)) for sign in (-1, 1)]
        else:
            ends = [value(self._extreme(name, value, sign, drop)) for sign in (-1, 1)]
        return min(ends), max(ends)

    def _along(self, place: int, sign: float, drop: float, bounded: bool) -> Array:
        """Move one coordinate, maximising over the rest, until the likelihood has dropped."""
        x = self.x.copy()
        basis = np.delete(self.steps, place, axis=1)
        reach = EDGE if bounded else np.inf
        inside = (0.0, 0.0)
        outside = None
        distance = self.steps[place, place]
        for _ in range(80):
            trial = x.copy()
            trial[place] = self.x[place] + sign * distance
            mode = maximise_locally(
                self.objective, trial, basis, tolerance=1e-8, longest=self.longest
            )
            # The root of twice the drop is nearly linear in the distance.
            root = np.sqrt(2 * max(self.max_log_likelihood - mode.value, 0.0))
            goal = np.sqrt(2 * drop)
            if abs(root - goal) < 1e-5 + 2 * self.objective.noise:
                return mode.x
            if root < goal:
                inside = (distance, root)
                x = mode.x
                basis = mode.basis
                if distance > reach:
                    x[place] = sign * np.inf
                    return x
            else:
                outside = (distance, root)
            if outside is None:
                distance *= np.clip(1.05 * goal / max(root, 1e-9), 1.05, 3.0)
            else:
                share = np.clip((goal - inside[1]) / (outside[1] - inside[1]), 0.02, 0.98)
                share = share if np.isfinite(outside[1]) else 0.5
                distance = inside[0] + share * (outside[0] - inside[0])
        raise NumericalError("The profile likelihood could not be followed to its interval's end.")

    def _extreme(
        self, name: str, value: Callable[[Array], float], sign: float, drop: float
    ) -> Array:
        """Push a function of several coordinates as far as the likelihood allows."""
        basis = maximise_locally(
            self.objective, self.x, self.steps, tolerance=1e-3, longest=self.longest
        ).basis
        quantity = Objective(value)
        size = np.linalg.norm(quantity.along(self.x, basis)[1])

        def goal(step: Array) -> tuple[float, Array]:
            current, gradient = quantity.along(self.x + basis @ step, basis)
            return -sign * current / size, -sign * gradient / size

        def slack(step: Array) -> float:
            return max(
                self.objective.at(self.x + basis @ step) - self.max_log_likelihood + drop, -1e6
            )

        constraint = {"type": "ineq", "fun": slack}
        constraint["jac"] = lambda step: self.objective.along(self.x + basis @ step, basis)[1]
        start = -goal(np.zeros(len(basis)))[1]
        bounds = [(-EDGE, EDGE)] * len(basis)
        tolerance = 1e-9 + 4 * self.objective.noise
        found = minimize(
            goal,
            start,
            jac=True,
            method="SLSQP",
            constraints=constraint,
            bounds=bounds,
            tol=tolerance,
        )
        if not found.success:
            raise NumericalError(f"The profile likelihood of `{name}` could not be followed.")
        return np.asarray(self.x + basis @ found.x)
