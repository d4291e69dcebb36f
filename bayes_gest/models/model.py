"""What every model does."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from types import MappingProxyType
from typing import Any, ClassVar, Self, cast

import numpy as np
import pymc as pm
import xarray as xr
from joblib import cpu_count

from bayes_gest.arguments import generator, whole_number
from bayes_gest.arrays import Array, Draws
from bayes_gest.data import Table
from bayes_gest.data.limits import MAX_CHAINS, MAX_DRAWS, check_draws, check_simulation
from bayes_gest.data.outcomes import describe_outcomes
from bayes_gest.draws import as_draw
from bayes_gest.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    NumericalError,
    suggest,
    warn,
)
from bayes_gest.inference.likelihood import log_likelihood_at, maximise
from bayes_gest.inference.records import AUTO, Sampling, Trace
from bayes_gest.kernels.jit.interrupts import plain_interrupts
from bayes_gest.models.imputation import Imputation
from bayes_gest.models.inputs import Inputs
from bayes_gest.models.joint_priors import read_joint_priors, record_joint_priors, without_curves
from bayes_gest.models.plain import from_plain, to_plain
from bayes_gest.models.prices import warn_of_prices
from bayes_gest.models.pymc_draws import fit_from_idata, with_checksums
from bayes_gest.models.sampling import DRAWS, sample_posterior
from bayes_gest.parameters import TiedPrior
from bayes_gest.parameters.pooled import Population
from bayes_gest.priors import Prior, format_numbers
from bayes_gest.progress import shows_progress
from bayes_gest.results import Estimate, Fit, to_dataset
from bayes_gest.results.collapse import naming_heavy_weights, refuse_collapsed_noise
from bayes_gest.settings import own_settings
from bayes_gest.structure import Engine
from bayes_gest.structure.pymc_model import to_pymc
from bayes_gest.terms.formula import Formula

_BUILDERS: dict[str, type["Model"]] = {}


class Model(ABC):
    """A model bound to its data. It cannot be changed once made.

    A builder's constructor passes its keywords to `_state`, which reads the data and then calls
    `_make_engine`.
    """

    fit_class: ClassVar[type[Fit]] = Fit
    other_spacings: ClassVar[Mapping[str, str]] = {}
    """A builder's own values of ``spacing``, and how the rows are read for each."""
    engine: Engine
    inputs: Inputs
    reference_rows: int
    _formula: str
    _options: dict[str, Any]

    def __init_subclass__(cls) -> None:
        _BUILDERS.setdefault(cls.__name__, cls)

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        for keyword in options:
            _check_keyword(cls, keyword)
        return super().__new__(cls)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model cannot be changed. Make a new one with the builder.")

    @own_settings()
    def _state(
        self,
        formulas: list[Formula],
        data: Any,
        options: dict[str, Any],
        other_columns: Mapping[str, float] | None = None,
        *,
        impute: Mapping[str, str] | None = None,
        **reading: Any,
    ) -> None:
        """Read the data and make the engine. The first formula has the response.

        ``reading`` is for `Inputs`.
        """
        columns = dict(other_columns or {})
        if reading.get("weights") is not None:
            columns.setdefault(reading["weights"], np.inf)  # no forecast reads a weight
        imputation = Imputation(impute, formulas, columns, reading.get("layout"))
        inputs = Inputs(
            [*formulas, *imputation.formulas], columns, **reading, imputed=imputation.columns
        )
        table = data
        if not isinstance(data, Table):
            spacing = self.other_spacings.get(str(options["spacing"]), options["spacing"])
            table = inputs.read(data, options["time"], spacing)
        vars(self).update(_formula=formulas[0].text, reference_rows=len(table), inputs=inputs)

        def response_engine(priors: Any) -> Engine:
            vars(self)["_options"] = options | {"priors": priors}
            return self._make_engine(formulas, table)

        vars(self)["engine"] = imputation.engine(table, options["priors"], response_engine)
        if table is not data:
            inputs.check(table)
            if self._is_of_volatility():
                warn_of_prices(self.engine.parts["mu"].predictor)
        stated = options | ({"impute": impute} if impute else {})
        vars(self)["_options"] = copy.deepcopy(
            {k: dict(v) if isinstance(v, Mapping) else v for k, v in stated.items()}
        )

    @abstractmethod
    def _make_engine(self, formulas: list[Formula], table: Table) -> Engine:
        """Make the engine, with the priors in ``self._options`` applied."""

    def _is_of_volatility(self) -> bool:
        """Tell whether the model is meant for returns, unless mu can follow a level."""
        return False

    @property
    def priors(self) -> dict[str, Any]:
        """Every parameter's prior, or its fixed value, by name.

        Coefficients that keep their defaults are jointly normal, and each shows its marginal.
        Any other default that depends on a second parameter shows an independent prior near it.
        """
        return {name: _shown(item.prior) for name, item in self.engine.parameters.items()}

    def __str__(self) -> str:
        table = self.engine.observations.table
        observed = len(self.engine.observations.rows)
        axis = table.axis
        width = max(map(len, self.priors), default=0)
        priors = []
        for name, prior in self.priors.items():
            shown = f"~ {prior}" if isinstance(prior, Prior) else f"= {format_numbers(prior)}"
            if name in self.engine.parameters.tied:
                shown += ", jointly"
            priors.append(f"{name:{width}} {shown}")
        return "\n".join(
            [
                f"{type(self).__name__}: {observed} observations, "
                f"{axis.label(0)} to {axis.label(len(axis) - 1)}, {table.describe()}",
                *(f"  {line}" for line in self.engine.describe()),
                *(f"  {line}" for line in describe_outcomes(table.responses[0], table.outcomes)),
                "Priors",
                *(f"  {line}" for line in priors),
            ]
        )

    __repr__ = __str__

    @own_settings()
    @shows_progress
    def build(self, *, progressbar: bool = True) -> pm.Model:
        """Return an ordinary PyMC model, to extend or to pass to ``pm.sample``.

        Where states are sampled, their prior is partly a potential, which PyMC's prior predictive
        ignores: draw from the prior with `simulate`. `from_idata` makes a `Fit` of the draws. For a
        `RegimeSSM` with no ``max_regimes``, a short chain first finds how many to make room for.

        Returns
        -------
        pymc.Model
            With a variable for each free parameter, under its name.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile")).build()
        >>> sorted(variable.name for variable in model.free_RVs)
        ['mu_rw_sd', 'sigma']
        """
        density = self._of_fixed_size().engine.joint_density()
        return with_checksums(to_pymc(density), self)

    def _of_fixed_size(self) -> Self:
        """Return the model whose arrays PyMC can hold, if the data choose their sizes."""
        return self

    @own_settings()
    def from_idata(self, idata: xr.DataTree) -> Fit:
        """Make a `Fit` of draws from the model that `build` returned, extended or not.

        Parameters
        ----------
        idata
            What ``pm.sample`` returned. Variables that were added to the model are left out.

        Returns
        -------
        Fit
            Checked for convergence, as by `fit`.

        Examples
        --------
        >>> import pymc as pm
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
        >>> with model.build():  # doctest: +SKIP
        ...     fit = model.from_idata(pm.sample())
        """
        return fit_from_idata(self, idata)

    @own_settings()
    def log_likelihood(self, params: Mapping[str, Any], *, method: str | None = None) -> float:
        """Return the log-likelihood, with the states integrated out.

        Parameters
        ----------
        params
            A value for every parameter that ``priors`` does not fix.
        method
            Where the integral is not exact, the default ``"auto"`` takes the cheapest approximation
            that passes its check. ``"laplace"``, ``"importance"``, ``"quadrature"``, ``"filter"``,
            ``"gaussian_sum"`` or ``"particles"`` names one, if the model has it.

        Returns
        -------
        float
            Summed over the times after the diffuse period.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
        >>> round(model.log_likelihood({"sigma": 122.9, "mu_rw_sd": 38.3}), 2)
        -632.55
        """
        values = self.engine.parameters.complete(params)
        likelihood = self.engine.likelihoods[self._integration(method)]()
        value = log_likelihood_at(likelihood, values)
        if not np.isfinite(value):
            raise NumericalError(
                self.engine.explain_failure(values)
                or "The log-likelihood is not finite at these values: they make an observation "
                "impossible, or leave the states with no mode."
            )
        return value

    def _integration(self, method: str | None, others: Mapping[str, Any] | None = None) -> str:
        known = {**self.engine.likelihoods, **(others or {})}
        if method == AUTO and method not in known:
            method = None
        approximations = ["laplace", "importance", "gaussian_sum", "particles"]
        if others is not None:
            approximations.append("local")
        if method in approximations and method not in known and "exact" in known:
            return "exact"  # each approximation of an exact integral is that integral
        return self._choose(method, known)

    def _choose(self, method: str | None, known: Mapping[str, Any]) -> str:
        if method is not None and not (isinstance(method, str) and method in known):
            raise ValueError(f"This model has no method `{method}`. {suggest(method, known)}")
        return method or next(iter(known))

    @own_settings()
    @shows_progress
    def simulate(
        self,
        params: Mapping[str, Any] | None = None,
        steps: int | None = None,
        draws: int = 1,
        random_seed: Any = None,
        *,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Simulate responses and states, with dimensions (draw, time).

        A diffuse state has no distribution to start from. A level starts at the centre of the data,
        and a slope, a season or a varying coefficient at 0.

        Parameters
        ----------
        params
            A value for every free parameter. Without it, each draw takes its own from the prior,
            and the result holds those too.
        steps
            The length; by default the data's. Covariates from the data limit it to that.
        draws
            How many series.
        random_seed
            An integer or a NumPy generator.

        Returns
        -------
        xarray.Dataset
            Each response under its own name, and the paths.

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
        >>> model.simulate({"sigma": 120, "mu_rw_sd": 40}, steps=30, draws=5)["flow"].shape
        (5, 30)
        """
        engine = self.engine
        rng = generator(random_seed)
        count = whole_number(draws, "draws", most=MAX_DRAWS)
        table = engine.observations.table
        length = len(table.axis) if steps is None else whole_number(steps, "steps")
        width = len(engine.observations.names) + sum(part.size for part in engine.parts.values())
        check_simulation(count, length * len(table) // len(table.axis), width)
        extra_steps = length - len(table.axis)
        if extra_steps:
            too_short = [
                name
                for name, lag in self.inputs.lags.items()
                if name in table.covariates
                and extra_steps > lag
                and name not in table.imputed_columns
            ]
            if too_short:
                raise ValueError(
                    f"`steps` is {steps}, but `{too_short[0]}` is known for {len(table.axis)}."
                )
            if extra_steps < 0:
                table = table.head(table.rows_before(length))
            else:
                table = self.inputs.future(table, extra_steps)
            engine = engine.on(table)
        if params is None:
            values = engine.parameters.draw(count, rng)
        else:
            given = engine.parameters.complete(params)
            values = {k: np.broadcast_to(v, (count, *v.shape)) for k, v in given.items()}
        with np.errstate(all="ignore"):
            responses, paths = engine.simulate(values, rng)
        if not np.isfinite(responses).all():
            raise NumericalError("The simulated series overflow. Use smaller values or priors.")
        result = to_dataset(engine, responses, paths, table.index)
        return self._with_parameters(result, values, engine) if params is None else result

    def _with_parameters(self, simulated: xr.Dataset, values: Draws, engine: Engine) -> xr.Dataset:
        """Add the draws from the prior that no path already shows."""
        for item in engine.parameters.free:
            if item.name not in simulated:
                coords = {dim: list(labels) for dim, labels in item.coords.items()}
                simulated[item.name] = xr.DataArray(values[item.name], coords, ("draw", *coords))
        return simulated

    @own_settings()
    @plain_interrupts
    @shows_progress
    def fit(
        self,
        draws: int | None = None,
        *,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        method: str | None = None,
        target_accept: float | None = None,
    ) -> Fit:
        """Sample the posterior, and warn if the sample is not to be trusted.

        Parameters
        ----------
        draws, tune
            The kept and the warm-up draws in each chain. By default 1,000 are kept, and chains
            that fail the convergence check are run again, up to ten times as long in all, and
            thinned to 1,000. NUTS warms up for 200, or for 400 if its pilot fit found no clear
            mode or the run is a longer one.
        chains, cores
            The number of chains, and how many run at once. ``cores`` never changes the draws.
        random_seed
            An integer or a NumPy generator.
        progressbar
            Whether to show progress, here and in the fit's own long calls.
        method
            ``"nuts"`` by default. ``"laplace"`` gives approximate draws, with their Pareto k.
            Some models also have ``"gibbs"``, and a few have only that or ``"reversible_jump"``.
        target_accept
            The acceptance rate to which NUTS adapts its step size, 0.85 by default. A higher one
            gives shorter steps.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
        >>> fit = model.fit(random_seed=1, progressbar=False)
        >>> fit.idata.posterior["sigma"].shape
        (4, 1000)
        """
        method = self._choose(method, self.engine.samplers)
        if target_accept is not None:
            if method != "nuts":
                raise ValueError(f"`target_accept` is for NUTS, and this fit's method is {method}.")
            if not (isinstance(target_accept, float) and 0 < target_accept < 1):
                raise ValueError(f"`target_accept` must be between 0 and 1, not {target_accept!r}.")
        chains = whole_number(chains, "chains", most=MAX_CHAINS)
        sampling = Sampling(
            DRAWS if draws is None else whole_number(draws, "draws", most=MAX_DRAWS),
            None if tune is None else whole_number(tune, "tune", most=MAX_DRAWS),
            chains,
            min(chains, cpu_count() if cores is None else whole_number(cores, "cores")),
            int(generator(random_seed).integers(2**62)),
            bool(progressbar),
            target_accept,
        )
        check_draws(chains, sampling.draws + (sampling.tune or 0))
        sampling.check_room(self.engine.parameters.size)
        self.engine.check_estimable()
        defaults = [k for k in self.engine.parameters if k not in (self._options["priors"] or ())]
        with naming_heavy_weights(self.engine):
            fit = sample_posterior(self, method, sampling, defaults, extend=draws is None)
        refuse_collapsed_noise(self.engine, fit.source.sample.draws)
        return fit

    @own_settings()
    @plain_interrupts
    @shows_progress
    def mle(self, method: str | None = None, *, progressbar: bool = True) -> Estimate:
        """Maximise the likelihood. Priors play no part, but values fixed in ``priors`` hold.

        Parameters
        ----------
        method
            As for `log_likelihood`; or ``"local"``, which fits each predictor of a GEST in turn
            as a weighted Gaussian model with a free dispersion.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> import bayes_gest as bg
        >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
        >>> round(model.mle().params["mu_rw_sd"])
        38
        """
        engine = self.engine
        estimators = engine.estimators
        method = self._integration(method, estimators)
        engine.check_estimable()
        for predictor in engine.predictors:
            predictor.check_determined(engine.parameters.fixed)
        with naming_heavy_weights(engine):
            if method in estimators:
                maximum = estimators[method]()
            else:
                maximum = maximise(engine.parameters, engine.likelihoods[method](), method)
        refuse_collapsed_noise(engine, as_draw(maximum.values))
        if method in estimators:
            return Estimate(self, maximum)
        estimate = Estimate(self, maximum)
        if problems := engine.fit_problems(estimate.source.sample.draws, method):
            warn(" ".join(["This estimate may be unreliable.", *problems]), ConvergenceWarning)
        return estimate

    def on(self, table: Table) -> Self:
        """Return the model, with the same priors and encodings, on more or fewer rows."""
        model = copy.copy(self)
        vars(model)["engine"] = self.engine.on(table)
        return model

    def holding(self, trace: Trace) -> Self:
        """Return the model whose arrays have the shapes of these draws, if the data choose them."""
        return self

    def rebuilt(self, table: Table) -> Self:
        """Make the same statement afresh, from this table alone."""
        return type(self)(self._formula, table, **self._options)  # type: ignore[call-arg]

    def restated(self, table: Table) -> Self:
        """Make the same statement with the same priors, but with this table's encodings."""
        family = self._options.get("family")
        custom = family if getattr(family, "custom", False) else None
        specification = self.specification()
        specification["joint_priors"] = without_curves(specification["joint_priors"])
        model = restore(specification, table, len(table), custom)
        if (breaks := self.engine.breaks) and (moved := model.engine.breaks):
            before = self.engine.observations.table.axis.index[list(breaks)]
            if (before != table.axis.index[list(moved)]).any():
                raise DataError(
                    "The new rows would move the model's `breaks`, which are given as positions. "
                    "Give them as times."
                )
        return cast(Self, model)

    @property
    def statement(self) -> tuple[str, Mapping[str, Any]]:
        """The formula and the keywords that the builder was given."""
        return self._formula, MappingProxyType(self._options)

    def specification(self) -> dict[str, Any]:
        """Return the statement as plain data, for `restore`."""
        parameters = self.engine.parameters
        # A population prior has no arguments to store: its mean and its spread are parameters.
        independent = {
            name: prior
            for name, prior in self.priors.items()
            if name not in parameters.tied and not isinstance(prior, Population)
        }
        return {
            "builder": type(self).__name__,
            "formula": self._formula,
            "options": to_plain(self._options),
            "resolved_priors": to_plain(independent),
            "joint_priors": record_joint_priors(parameters),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        table = self.engine.observations.table
        family = self._options.get("family")
        custom = family if getattr(family, "custom", False) else None
        return restore, (self.specification(), table, self.reference_rows, custom)

    def __copy__(self) -> Self:
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        return model


@cache
def _arguments(builder: type[Model]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(builder.__init__).parameters


def _check_keyword(builder: type[Model], keyword: str) -> None:
    """Say which builders have a feature that this one lacks. Python refuses any other keyword."""
    arguments = _arguments(builder)
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    if takes_any or keyword in arguments:
        return
    if others := [name for name, other in _BUILDERS.items() if keyword in _arguments(other)]:
        raise FormulaError(
            f"{builder.__name__} does not take `{keyword}`, which is for {' and '.join(others)}."
        )


def _shown(prior: Prior | Array) -> Any:
    if isinstance(prior, TiedPrior):
        return prior.alone()
    return prior if isinstance(prior, Prior) else prior.tolist()


def restore(
    specification: Mapping[str, Any], table: Table, reference_rows: int, family: Any = None
) -> Model:
    """Make the model that `Model.specification` describes. A custom family is passed again."""
    name = specification["builder"]
    if name not in _BUILDERS:
        raise FormulaError(f"There is no builder `{name}`. {suggest(name, _BUILDERS)}")
    options = from_plain(specification["options"], family)
    priors = from_plain(specification["resolved_priors"], None)
    priors |= read_joint_priors(specification["joint_priors"])
    builder: Any = _BUILDERS[name]
    model: Model = builder(
        specification["formula"], table.head(reference_rows), **options | {"priors": priors}
    )
    vars(model)["_options"] = options
    return model if reference_rows == len(table) else model.on(table)
