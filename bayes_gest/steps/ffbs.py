"""The Gibbs sampler for state-space models, as a PyMC step method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import RaveledVars
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import join_nonshared_inputs, make_shared_replacements
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from bayes_gest.arrays import Array, Rng, Tensor, Values, interpret
from bayes_gest.parameters import Parameters
from bayes_gest.steps.ffbs_conjugate import STATS, Completed, ConjugateMoves, Point
from bayes_gest.steps.ffbs_metropolis import TUNE, Metropolis


class GibbsModel(Protocol):
    """What `FFBS` needs of a model. Its response's Op carries one as ``conditionals``."""

    parameters: Parameters
    observed: Array

    def approximate(
        self, log_density: Callable[[Array], float], x: Array, names: Sequence[str]
    ) -> tuple[Array, Array]:
        """Return the mode of a density of these variables, and a root of its covariance."""


@runtime_checkable
class IntegratedStates(Protocol):
    """The conditionals of a model whose response has its states integrated out."""

    def complete(self, values: Values, rng: Rng) -> Completed:
        """Draw the states given the parameters and the data."""


class StateSweeps(Protocol):
    """One chain's moves of the whitened states."""

    def sweep(
        self,
        values: Values,
        z: Array,
        log_density: Callable[[Array], float],
        rng: Rng,
        *,
        tune: bool,
    ) -> Array:
        """Move z, given the parameters."""


@runtime_checkable
class SampledStates(Protocol):
    """The conditionals of a model whose whitened states are its variable ``latent``."""

    latent: str
    typical: Array
    """A value of that variable which the posterior might draw."""

    def sweeps(self, values: Values) -> StateSweeps:
        """Return a new chain's moves, to suit parameters near these."""


class FFBS(ArrayStepShared):
    """Forward filtering and backward sampling, for a built `GaussianSSM` or `GarchSSM`.

    A sweep makes Metropolis moves on all its variables with the states integrated out, draws the
    states, and then draws each variance from its inverse-gamma conditional, or each covariance from
    its inverse-Wishart conditional. Every move is corrected to the model's own log-density,
    whatever priors and terms it has, so the step samples the same posterior as NUTS and may be
    mixed with other steps.

    The states of an exact `GarchSSM` cannot be integrated out, and are its variable ``mu_z``. The
    Metropolis moves then hold those whitened states still. Draws of the states under fixed
    variances, and local changes to their path, are proposals that the exact likelihood accepts.

    Parameters
    ----------
    vars
        The continuous variables to update. By default, those that the response depends on.
    model
        What ``build()`` returned, extended or not. By default, the model in context.
    rng
        A seed for calling the step by hand. ``pm.sample`` gives each chain its own.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> import pymc as pm
    >>> with bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).build():
    ...     idata = pm.sample(200, tune=100, chains=1, step=bg.steps.FFBS(), quiet=True)
    >>> idata.posterior["sigma"].shape
    (1, 200)
    """

    name = "ffbs"
    default_tune_steps = TUNE
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {name: (np.float64, []) for name in STATS}

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Mapping[str, Array] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        response = _find_response(model)
        self.conditionals: GibbsModel = response.owner.op.conditionals
        names = self._names = response.owner.op.input_names
        inputs = response.owner.inputs[len(response.owner.inputs) - len(names) :]
        if vars is None:
            upstream = set(ancestors(inputs))
            vars = [variable for variable in model.free_RVs if variable in upstream]
        vars = get_value_vars_from_user_vars(vars, model)
        if not vars or any(variable.dtype != "float64" for variable in vars):
            raise ValueError("FFBS needs at least one variable, and only continuous ones.")
        point = model.initial_point() if initial_point is None else initial_point
        shared = make_shared_replacements(point, vars, model)
        super().__init__(vars, shared, blocked=blocked, rng=rng)

        others = [v for v in (*model.basic_RVs, *model.potentials) if v is not response]
        outputs = [model.logp(), model.logp(others, jacobian=False)]
        outputs, x = join_nonshared_inputs(
            point, [*outputs, *model.replace_rvs_by_values(inputs)], vars, shared
        )
        self._function = compile_graph([x], outputs, **(compile_kwargs or {}))
        self._function.trust_input = True

        sizes = [np.size(point[variable.name]) for variable in vars]
        random_variables = [model.values_to_rvs[variable] for variable in vars]
        ends = np.cumsum([0, *sizes])
        places = {v.name: slice(*ends[i : i + 2]) for i, v in enumerate(random_variables)}
        # A draw can be written back only to a variable that is itself the response's parameter.
        direct = {
            name for name, v in zip(names, inputs, strict=True) if v is model.named_vars.get(name)
        }
        forward = {
            v.name: _forward(model, v)
            for v in random_variables
            if v.name.removesuffix("_partial") in direct and _stands_alone(model, v)
        }
        self._moves = ConjugateMoves(
            self._point, places, forward, self.conditionals.parameters.fixed
        )
        start = np.concatenate([np.ravel(point[variable.name]) for variable in vars])
        owners = [
            v.name for v, size in zip(random_variables, sizes, strict=True) for _ in range(size)
        ]
        is_state = np.zeros(len(start), bool)
        if isinstance(self.conditionals, SampledStates) and self.conditionals.latent in places:
            is_state[places[self.conditionals.latent]] = True
            start[is_state] = self.conditionals.typical
        self._states = np.flatnonzero(is_state)
        self._others = np.flatnonzero(~is_state)
        self._normal: tuple[Array, Array] | None = None
        if len(self._others):
            self._normal = self.conditionals.approximate(
                self._log_density_of(self._others, start),
                start[self._others],
                [owners[place] for place in self._others],
            )
            start[self._others] = self._normal[0]
        self._typical_values = self._point(start).values
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget what earlier chains taught the proposals."""
        self.tune = getattr(self, "tune", True)
        self._metropolis = Metropolis(*self._normal) if self._normal else None
        self._state_sweeps: StateSweeps | None = None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain."""
        super().setup_chain(rng, tune, draws)
        self.tune = bool(tune)
        self.reset_tuning()

    def _log_density_of(self, places: Array, x: Array) -> Callable[[Array], float]:
        """Return the log-density of the coordinates at some indices, with the others as in x."""
        whole = x.copy()

        def log_density(part: Array) -> float:
            whole[places] = part
            value = float(self._function(whole)[0])
            return value if np.isfinite(value) else -np.inf

        return log_density

    def _point(self, x: Array) -> Point:
        total, prior, *values = self._function(x)
        named = dict(zip(self._names, map(np.array, values), strict=True))
        return Point(x, float(total), float(prior), self.conditionals.parameters.fixed | named)

    @np.errstate(all="ignore")
    def astep(self, start: RaveledVars) -> tuple[RaveledVars, list[dict[str, float]]]:
        """Make one sweep."""
        x = np.array(start.data)
        conjugate_rate = np.nan
        independent_rate = np.nan
        walk_rate = np.nan
        if self._metropolis is not None:
            x[self._others], independent_rate, walk_rate = self._metropolis.sweep(
                x[self._others], self._log_density_of(self._others, x), self.rng, tune=self.tune
            )
        point = self._point(x)
        if not np.isfinite(point.log_density):
            raise pm.exceptions.SamplingError("The model has no finite density at this point.")
        if isinstance(self.conditionals, IntegratedStates):
            completed = self.conditionals.complete(point.values, self.rng)
            point, conjugate_rate = self._moves.sweep(point, completed, self.rng)
        elif isinstance(self.conditionals, SampledStates) and len(self._states):
            if self._state_sweeps is None:
                self._state_sweeps = self.conditionals.sweeps(self._typical_values)
            log_density = self._log_density_of(self._states, x)
            x[self._states] = self._state_sweeps.sweep(
                point.values, x[self._states], log_density, self.rng, tune=self.tune
            )
            point = self._point(x)
        stats = dict(
            zip(
                STATS, (point.log_density, conjugate_rate, independent_rate, walk_rate), strict=True
            )
        )
        return RaveledVars(point.x, start.point_map_info), [stats]


def _find_response(model: pm.Model) -> Tensor:
    found = [v for v in model.observed_RVs if hasattr(v.owner.op, "conditionals")]
    if len(found) != 1:
        raise ValueError(
            "FFBS needs the model that `build()` gives for a GaussianSSM or a GarchSSM. Use NUTS "
            "for any other."
        )
    given = model.rvs_to_values[found[0]]
    known = found[0].owner.op.conditionals.observed
    if not np.array_equal(getattr(given, "data", np.nan), known, equal_nan=True):
        raise ValueError("The model's observations have been replaced. Build it from the new data.")
    return found[0]


def _stands_alone(model: pm.Model, variable: Tensor) -> bool:
    """Tell whether a variable's transform reads no other variable."""
    return set(model.free_RVs).isdisjoint(ancestors(variable.owner.inputs))


def _forward(model: pm.Model, variable: Tensor) -> Callable[[Array], Array]:
    """Return the map from a variable's flat values to those that samplers see."""
    value = pt.dvector()
    transform = model.rvs_to_transforms[variable]
    return interpret(
        [value],
        value + 0 if transform is None else transform.forward(value, *variable.owner.inputs),
    )
