"""The conditional distributions behind `FFBS`, and ``fit(method="gibbs")``."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.inference.gibbs import Chain, ParameterBlock, run_chains
from bayes_gest.inference.laplace import LogPosterior
from bayes_gest.inference.modes import mix_modes
from bayes_gest.inference.optimise import Objective, maximise_locally
from bayes_gest.inference.pilot import check_mode, checked_modes
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.steps.ffbs_conjugate import STATS, Completed, Scatter
from bayes_gest.structure import States
from bayes_gest.structure.normal import draw_given_variances
from bayes_gest.terms.predictor import correlation_name


def shock_scatters(
    mu: States, values: Values, system: LinearSystem, states: Array
) -> list[Scatter]:
    """Recover each group of shocks from a path of the states."""
    m = mu.size
    scatters = []
    innovations = states[1:] - states[:-1] @ system.transition[0, :m, :m].T
    innovations -= system.drift[: len(innovations), :m]
    for term in mu.terms:
        shocks = [shock for shock in term.shocks if not shock.once]
        if not shocks:
            continue
        term_innovations = innovations[:, mu.places[term]].reshape(
            len(innovations), mu.p, term.size
        )
        by_series = []
        for i, coefficients in enumerate(mu.series_values(term, values)):
            selection = np.hstack([term.selection(shock, coefficients) for shock in shocks])
            by_series.append(
                term_innovations[:, i] @ np.linalg.solve(selection.T @ selection, selection.T).T
            )
        groups = np.split(
            np.stack(by_series, -1), np.cumsum([s.width for s in shocks[:-1]]), axis=1
        )
        for shock, group in zip(shocks, groups, strict=True):
            corr = correlation_name(term, shock) if mu.p > 1 else None
            scatters.append(Scatter.of(f"{term.name}_{shock.name}", corr, group.reshape(-1, mu.p)))
    return scatters


def start_density(mu: States, values: Values, first: Array) -> float:
    """Return the log-density, up to a constant, of the stationary states at the start."""
    places = [
        mu.places[term].start + i * term.size + k
        for term in mu.terms
        for i in range(mu.p)
        for k in term.stationary
    ]
    if not places:
        return 0.0
    cov = mu.system(values).start_cov[np.ix_(places, places)]
    sd = np.sqrt(np.diag(cov))
    kept = sd > 0
    eigenvalues, directions = np.linalg.eigh((cov / np.outer(sd, sd))[kept][:, kept])
    rotated = (first[places] / sd)[kept] @ directions
    varies = eigenvalues > 1e-12
    # Where the covariance is singular, the density is that of the directions that vary.
    basis = sd[kept, None] * directions[:, varies] * np.sqrt(eigenvalues[varies])
    volume = np.log(np.abs(np.diag(np.linalg.qr(basis, mode="r")))).sum()
    return float(-0.5 * (rotated[varies] ** 2 / eigenvalues[varies]).sum() - volume)


def fill_errors(z: Array, cov: Array, rng: Rng) -> Array:
    """Drop the rows of errors (n, p) that are all NaN, and draw what the others lack."""
    z = z[~np.isnan(z).all(axis=1)]
    seen = ~np.isnan(z)
    if seen.all():
        return z
    for pattern in np.unique(seen[~seen.all(axis=1)], axis=0):
        rows = np.flatnonzero((seen == pattern).all(axis=1))
        unconditional = rng.standard_normal((len(rows), len(cov))) @ gaussian.square_root(cov).T
        slopes = np.linalg.pinv(cov[pattern][:, pattern]) @ cov[pattern]
        z[rows] = unconditional + (z[rows] - unconditional)[:, pattern] @ slopes
    return z


class Conditionals:
    """What `FFBS` needs of any model."""

    def __init__(self, engine: MarginalEngine) -> None:
        self.parameters = engine.parameters
        observations = engine.observations
        self.observed = observations.as_path(observations.values[observations.rows])

    def attach(self, model: Any) -> None:
        """Let `FFBS` find these conditionals on a PyMC model that has just been built."""
        model.observed_RVs[0].owner.op.conditionals = self

    def approximate(
        self, log_density: Callable[[Array], float], x: Array, names: Sequence[str]
    ) -> tuple[Array, Array]:
        """Return the mode of a density of these variables, and a root of its covariance."""
        parameters = self.parameters.within_priors
        scale = np.ones(len(x))
        is_log = np.ones(len(x), bool)
        for name, place in parameters.slices.items():
            chosen = np.array(names) == name
            if not parameters.domains[name].is_bounded and chosen.sum() == parameters[name].size:
                scale[chosen] = parameters.scale()[place]
                is_log[chosen] = False
        longest = np.where(is_log, 3.0, 1e6 * scale)
        mode = maximise_locally(
            Objective(log_density), x, np.diag(0.3 * scale), tolerance=1e-2, longest=longest
        )
        distances = np.where(is_log, np.abs(mode.x - x), 0.0)
        check_mode(
            mode.value, {k: distances[np.array(names) == k].max() for k in names if k in parameters}
        )
        return mode.x, mode.basis


class StateSpace(Conditionals):
    """The conditionals of a model that is linear and Gaussian given its parameters.

    ``error_density`` gives the log-density of the errors (n, p) where their variance depends on
    the variances of the states.
    """

    def __init__(
        self,
        engine: MarginalEngine,
        problem: Callable[[Values], tuple[Array, LinearSystem, Array]],
        error_density: Callable[[Values, Array], float] | None = None,
    ) -> None:
        super().__init__(engine)
        self.engine = engine
        self.problem = problem
        self.error_density = error_density

    def complete(self, values: Values, rng: Rng) -> Completed:
        """Draw the states given the parameters and the data."""
        mu = self.engine.mu
        has_noise = "sigma" in self.parameters
        if not (mu.size or has_noise):
            return Completed([], lambda _: 0.0)
        y, system, *_ = self.problem(values)
        states = draw_given_variances(mu, values, y, system, rng)
        scatters = shock_scatters(mu, values, system, states)
        z = y - gaussian.apply(mu.design, states)
        if has_noise:
            sd = np.atleast_1d(values["sigma"])
            corr = "sigma_corr" if mu.p > 1 else None
            cov = np.outer(sd, sd) * values.get("sigma_corr", 1.0)
            scatters.append(Scatter.of("sigma", corr, fill_errors(z, cov, rng)))

        def remainder(values: Values) -> float:
            errors = 0.0 if self.error_density is None else self.error_density(values, z)
            return errors + start_density(mu, values, states[0])

        return Completed(scatters, remainder)

    def sample(self, sampling: Sampling) -> Trace:
        """Make the sweeps of `FFBS` with no PyMC model, and so with nothing new to compile."""
        parameters = self.parameters.within_priors
        engine = self.engine
        if not parameters.size:
            return Trace({}, {"lp": np.zeros((sampling.chains, sampling.draws))})
        block = ParameterBlock(parameters, parameters, engine.total)
        objective = LogPosterior(parameters, engine.likelihood()).objective
        modes = checked_modes(objective, parameters)
        moves = block.conjugate_moves()

        def sweeps(chain: Chain) -> Iterator[Values]:
            while True:
                rates = chain.move(block)
                point = block.point(chain.x)
                point, rate = moves.sweep(point, self.complete(point.values, chain.rng), chain.rng)
                chain.x = point.x
                yield dict(zip(STATS, (point.log_density, rate, *rates), strict=True))

        x, stats = run_chains(sweeps, modes, sampling)
        rng = np.random.default_rng(sampling.seed)
        mixed, problem = mix_modes(
            objective.at_each, x.reshape(-1, parameters.size), modes, parameters, rng
        )
        attrs = {"problems": problem} if problem else {}
        return Trace(parameters.free_values(mixed.reshape(x.shape)), stats, {}, attrs)
