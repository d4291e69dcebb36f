"""The reversible-jump sweep as a PyMC step method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors

from bayes_gest.arrays import Array
from bayes_gest.steps.reversible_jump_chain import TUNE, JumpChain, acceptance_rates, kinds_of_move
from bayes_gest.steps.reversible_jump_path import SHOCKS


def claim_variables(model: pm.Model, posterior: Any) -> None:
    """Mark every variable of a model that has just been built, as those of this posterior."""
    for variable in model.free_RVs:
        variable.tag.regimes = posterior
        model.rvs_to_values[variable].tag.regimes = posterior
    posterior.factors = list(model.basic_RVs)


def _posterior_of(variable: Any) -> Any:
    return getattr(variable.tag, "regimes", None)


class ReversibleJump(BlockedStep):
    """Sample the number of regimes, their change points and their parameters.

    Each step is a compiled sweep of birth, death, position, recut and local moves, accepted on
    the likelihood with the states integrated out. Under exact GARCH errors it samples the states'
    shocks too. Proposals adapt only while PyMC tunes. The step's statistics are the acceptance rate
    of each kind of move.

    ``pm.sample`` chooses this step by itself for a `RegimeSSM` with unknown change points, or with
    exact GARCH errors around states. If the model has been extended by variables or potentials that
    depend on the regimes, the whole sweep is accepted or rejected on those, so the step stays
    exact.

    Parameters
    ----------
    vars : list of variables, optional
        The free variables that ``RegimeSSM.build`` made: all of them, as by default.
    model : pymc.Model, optional
        By default the model in context.
    rng : int or numpy.random.Generator, optional
        ``pm.sample`` replaces it with one for each chain.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> model = bg.RegimeSSM("flow ~ 1", bg.datasets.load("nile"), switching=["mu_intercept"])
    >>> with model.build():
    ...     step = bg.steps.ReversibleJump()
    >>> [variable.name for variable in step.vars]
    ['n_regimes', 'change_points', 'regime_free', 'shared_free']
    """

    name = "reversible_jump"
    default_blocked = True

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = [variable for variable in model.value_vars if _posterior_of(variable)]
        if not self.vars:
            raise ValueError(
                "ReversibleJump needs the model that `RegimeSSM(...).build()` returns when the "
                "change points are unknown. With known `breaks`, NUTS samples it."
            )
        if not blocked or (
            vars and set(get_value_vars_from_user_vars(vars, model)) != set(self.vars)
        ):
            names = ", ".join(variable.name for variable in self.vars)
            raise ValueError(f"ReversibleJump samples {names} together, and nothing else.")
        self._posterior = _posterior_of(self.vars[0])
        if not set(self._posterior.factors) <= set(model.basic_RVs):
            raise ValueError(
                "This model is a changed copy of the one that `RegimeSSM` built, and the sweep "
                "would ignore the changes. Add to the original, or state them in `priors`."
            )
        kinds = kinds_of_move(self._posterior.jumps)
        self.stats_dtypes_shapes: Any = {f"{kind}_acceptance_rate": (float, []) for kind in kinds}
        self.stats_dtypes = [dict.fromkeys(self.stats_dtypes_shapes, float)]

        sampled = {model.values_to_rvs[variable] for variable in self.vars}
        added = [
            factor
            for factor in [*model.basic_RVs, *model.potentials]
            if factor not in self._posterior.factors and sampled.intersection(ancestors([factor]))
        ]
        self._added = None
        if added:
            options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
            self._added = model.compile_fn(model.logp(added), **options, **compile_kwargs or {})
        self.setup_chain(get_random_generator(rng), TUNE, 0)

    def __new__(cls, vars: Sequence[Any] | None = None, **options: Any) -> Any:
        if vars:
            options["vars"] = vars
        return super().__new__(cls, **options | {"blocked": True})

    def __getnewargs_ex__(self) -> Any:
        return (), {"model": self._BlockedStep__newargs[1]["model"]}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_chain": None}

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain's proposals."""
        super().setup_chain(rng, tune, draws)
        self._tune = tune
        self._chain: JumpChain | None = None

    def stop_tuning(self) -> None:
        """Fix the proposals."""
        self._tune = 0
        if self._chain is not None:
            self._chain.stop_adapting()

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        """Do one sweep from the point."""
        jumps = self._posterior.jumps
        n_switching = self._posterior.n_switching
        slots = len(point["regime_free"])
        count = int(point.get("n_regimes", slots))
        if self._chain is None:
            self._chain = JumpChain(jumps, count, self._tune, self.rng)
        chain = self._chain
        chain.rng = self.rng
        shared = np.tile(point.get("shared_free", np.zeros(0)), (slots, 1))
        points = point["change_points"][: count - 1] if jumps.breaks is None else jumps.breaks
        chain.place(np.array(points, np.int64), np.hstack([point["regime_free"], shared]))
        if chain.path is not None:
            chain.path.place(chain.state, point[SHOCKS])
        record = chain.run(1)

        count = record.n_regimes[0]
        free = record.free[0]
        free[count:, :n_switching] = self.rng.standard_normal((slots - count, n_switching))
        found = {
            "n_regimes": np.array(count),
            "change_points": record.edges[0, 1:],
            "regime_free": free[:, :n_switching].copy(),
            "shared_free": free[0, n_switching:],
        }
        if chain.path is not None:
            found[SHOCKS] = chain.path.shocks(chain.state)
        moved = point | {variable.name: found[variable.name] for variable in self.vars}
        # A sweep is reversible under the model as built, so only the added factors are left.
        if self._added and not np.log(self.rng.random()) < self._added(moved) - self._added(point):
            moved = point
            record.accepted[:] = 0.0
        return moved, [{name: rate[0] for name, rate in acceptance_rates(record, jumps).items()}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim the variables of a `RegimeSSM`, and no others."""
        return Competence.IDEAL if _posterior_of(var) else Competence.INCOMPATIBLE


# PyMC breaks a tie in competence by the order of this list.
STEP_METHODS.insert(0, ReversibleJump)
