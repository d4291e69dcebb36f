"""A posterior over unknown change points, for the compiled sweep and for PyMC.

Both work on each regime's unconstrained parameters, ``free``: those that switch, then those that
are shared. A birth multiplies the posterior by one more regime's prior, so that prior must
integrate to 1. Truncation and the unconstraining transforms leave it known up to a constant, which
is found by quadrature.
"""

from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import stats
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep
from bayes_gest.draws import count_draws, take
from bayes_gest.errors import FormulaError
from bayes_gest.inference.target import compile_once
from bayes_gest.kernels.jit.linking import address_of
from bayes_gest.kernels.regimes.likelihood import (
    ADVANCE,
    FOLLOW,
    HEAD,
    LOOK_AHEAD,
    Problem,
    own_priors,
)
from bayes_gest.parameters import Interval, Parameters
from bayes_gest.processes.recursions.variance.stationarity import CoefficientDomain, OmegaDomain
from bayes_gest.processes.switching.change_parameters import MOST_REGIMES, RegimeParameters
from bayes_gest.steps.reversible_jump_problem import Jumps

_PRIOR_DRAWS = 256
_WIDEST_LOG = 10.0


class Sweepable(NamedTuple):
    """A likelihood as `kernels.regimes.likelihood` takes it."""

    row: Callable[[Values, Tensor, Tensor], tuple[list[Tensor], list[Tensor]]]
    """Maps one regime's values, unconstrained parameters and data to the graphs that its row holds
    before the log priors, and those that it holds after them."""
    data: Array
    layout: Array | None
    """None stands for the address of the compiled ``row``."""
    advance: Any
    state_size: int
    passes: tuple[Any, Any] | None = None
    """The backward and the forward pass over a path, if the states must be sampled."""


class RegimePosterior:
    """``factors`` are the variables of a built model whose densities the sweep accounts for."""

    def __init__(self, parameters: RegimeParameters, likelihood: Sweepable) -> None:
        self.parameters = parameters
        self.likelihood = likelihood
        self.single = parameters.single.within_priors
        self.changes = parameters.changes
        self.factors: list[Tensor] = []
        switches = np.zeros(self.single.size, bool)
        for name in parameters.switching:
            switches[self.single.slices[name]] = True
        self.n_switching = int(switches.sum())
        """The number of unconstrained parameters that switch."""
        self.size = self.single.size
        self._order = np.argsort(~switches, kind="stable")
        self._places = {k: np.argsort(self._order)[at] for k, at in self.single.slices.items()}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out addresses, which mean nothing to another process."""
        return {k: v for k, v in vars(self).items() if k not in ("jumps", "_compiled")}

    def unlimited(self) -> "RegimePosterior":
        """Return the posterior with room for as many regimes as there may be."""
        if self.changes.is_limited:
            return self
        most = min(self.parameters.n // self.changes.min_length, MOST_REGIMES)
        widened = self.parameters.with_slots(max(most, self.changes.most))
        return RegimePosterior(widened, self.likelihood)

    def _constrain(
        self, free: Tensor, hold: Hold = keep
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Return the values, and each run's log Jacobian, from ``free`` (..., size)."""
        values = self.single.held_fixed(hold)
        jacobians = {}
        for run in self.single.runs:
            first = int(self._places[run.names[0]][0])
            part = free[..., first : first + run.place.stop - run.place.start]
            jacobians[run.names[0]] = run.constrain(part, values, hold)
        return self.single.joined(values, hold), jacobians

    def log_priors(self, free: Tensor, hold: Hold = keep) -> tuple[Values, list[Tensor]]:
        """Return one regime's values, and the log priors of its switching and shared parts."""
        values, jacobians = self._constrain(free, hold)
        switching_total = 0.0
        shared_total = 0.0
        for name, term in [*self.single.log_priors(values, hold).items(), *jacobians.items()]:
            if name in self.parameters.switching:
                switching_total += term
            else:
                shared_total += term
        return values, [switching_total, shared_total]

    def values(self, free: Tensor) -> dict[str, Tensor]:
        """Return the values of the parameters that are not fixed, from (..., regimes, size)."""
        by_regime = self._constrain(free)[0]
        first_regime = self._constrain(free[..., 0, :])[0]
        switching = self.parameters.switching
        return {
            p.name: (by_regime if p.name in switching else first_regime)[p.name]
            for p in self.single.free
        }

    def free(self, draws: Draws) -> Array:
        """Return the unconstrained parameters (S, size) of draws of one regime's values."""
        with np.errstate(all="ignore"):
            rows = [self.single.unconstrain(take(draws, i)) for i in range(count_draws(draws))]
        return np.array(rows)[:, self._order]

    @cached_property
    def _prior_draws(self) -> Array:
        """Unconstrained prior draws (draws, size). A flat prior's parameter stays at its start."""
        flat = [p.name for p in self.single.free if "Flat" in p.prior.distribution]  # type: ignore[union-attr]
        switching = [name for name in flat if name in self.parameters.switching]
        if switching and self.changes.breaks is None:
            name = switching[0]
            raise FormulaError(
                f"`{name}` switches at unknown times, so its prior must be proper, and "
                f"{self.single[name].prior} is not. Use a wide Normal or HalfNormal prior."
            )
        start = self.single.constrain(self.single.start())[0]
        proper = Parameters(self.single.values()).with_priors({name: start[name] for name in flat})
        draws = proper.draw(_PRIOR_DRAWS, np.random.default_rng(0))
        return self.free(draws).clip(-1e300, 1e300)

    def _scales(self) -> tuple[Array, Array, Array]:
        """Return the unconstrained starting values, and their prior's location and scale."""
        start = self.single.start()[self._order]
        bounded = np.zeros(self.size, bool)
        for name, place in self._places.items():
            bounded[place] = self.single.domains[name].is_bounded
        draws = np.where(bounded, self._prior_draws.clip(-300, 300), self._prior_draws)
        low, centre, high = np.nanquantile(draws, [0.25, 0.5, 0.75], axis=0)
        width = np.where(high > low, (high - low) / 1.35, 10 * self.single.scale()[self._order])
        return start, centre.copy(), np.where(bounded, np.minimum(width, _WIDEST_LOG), width)

    def _groups(self) -> list[list[int]]:
        """Split the switching coordinates into groups that are independent under the prior."""
        groups: dict[tuple[str, int], list[int]] = {}
        for name in self.parameters.switching:
            domain = self.parameters.single[name].domain
            is_garch = isinstance(domain, CoefficientDomain | OmegaDomain)
            for element, place in enumerate(self._places[name].tolist()):
                is_elementwise = is_garch or isinstance(domain, Interval)
                key = ("" if is_garch else name, element if is_elementwise else 0)
                groups.setdefault(key, []).append(place)
        return list(groups.values())

    def _log_mass(self, jumps: Jumps) -> float:
        """Integrate one regime's prior, a group at a time, on Sobol points with Student t tails."""

        def log_priors(points: Array) -> Array:
            result = np.empty(len(points))
            own_priors(jumps.problem, jumps.empty(), points, result)
            return np.where(np.isfinite(result), result, -np.inf)

        at_centre = float(log_priors(jumps.centre[None].copy())[0])
        total = at_centre
        for group in self._groups():
            log2_points = min(9 + 2 * len(group), 17)
            grid = stats.qmc.Sobol(len(group), scramble=False).random_base2(log2_points)
            proposal = stats.t(min(len(group), 4))
            z = proposal.ppf(grid + 0.5 / len(grid))
            points = np.tile(jumps.centre, (len(z), 1))
            points[:, group] += jumps.width[group] * z
            total += logsumexp(log_priors(points) - proposal.logpdf(z).sum(axis=1)) - at_centre
            total += np.log(jumps.width[group]).sum() - np.log(len(z))
        return total

    @cached_property
    def _compiled(self) -> tuple[Any, Array]:
        """The compiled ``describe`` and its constants. New data need no new compilation."""
        free = pt.dvector("free")
        constants = pt.dvector("constants")
        data = pt.dmatrix("data")
        held: list[float] = []

        def hold(name: str, value: Array) -> Tensor:
            first = len(held)
            shape = np.shape(value)
            held.extend(np.ravel(value))
            if not shape:
                return constants[first]
            return pt.specify_shape(constants[first : first + prod(shape)].reshape(shape), shape)

        sized = pt.specify_shape(free, (self.size,))
        values, priors = self.log_priors(sized, hold)
        before, after = self.likelihood.row(values, sized, data)
        parts = [
            pt.as_tensor(part).astype("float64").ravel() for part in (*before, *priors, *after)
        ]
        compiled = compile_once([free, constants, data], pt.concatenate(parts), gradient=False)
        return compiled, np.array(held, float)

    @cached_property
    def jumps(self) -> Jumps:
        """The posterior as a chain takes it."""
        scales = self._scales()
        compiled, constants = self._compiled
        likelihood = self.likelihood
        data = np.ascontiguousarray(likelihood.data)
        log_weights = self.changes.log_weights(len(likelihood.data))
        layout = np.array([compiled.address]) if likelihood.layout is None else likelihood.layout
        addresses = compiled.address, _address(likelihood.advance, ADVANCE)
        problem = Problem(
            *addresses,
            constants,
            data,
            layout,
            log_weights,
            self.n_switching,
            self.changes.min_length,
            1.0,
        )
        if likelihood.passes is not None:
            look_ahead, follow = map(_address, likelihood.passes, (LOOK_AHEAD, FOLLOW))
            problem = problem._replace(look_ahead=look_ahead, follow=follow)
        width = HEAD + self.size
        if likelihood.layout is not None:
            width = len(compiled.function(scales[0], constants, data)[0])
        jumps = Jumps(problem, width, likelihood.state_size, *scales, self.changes.breaks)
        if not self.changes.is_counted:
            log_weights -= np.arange(len(log_weights)) * self._log_mass(jumps)
        return jumps


def _address(routine: Any, signature: Any) -> int:
    routine.compile(signature.args)
    return address_of(routine, signature.args)
