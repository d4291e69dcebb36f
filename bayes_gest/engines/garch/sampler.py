"""NUTS within Gibbs, for states whose errors are too bursty for NUTS alone.

Gaussian sites whiten the states well while the errors' variances are nearly known. In a burst they
are not: each error sets the next variance, and the path's posterior is sharply curved and has local
modes. Those shocks are moved by bumps. NUTS moves the parameters and all the other shocks, and
holds these in their whitened form, so that a standard deviation carries its path along.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep, linear_map
from bayes_gest.draws import take
from bayes_gest.engines.garch.conditionals import GarchConditionals
from bayes_gest.engines.garch.moves import Conditioning
from bayes_gest.engines.garch.schedule import PoorMixing, Schedule
from bayes_gest.engines.garch.states import GarchStates
from bayes_gest.inference.nuts import Posterior, Sites
from bayes_gest.inference.nuts.walnuts import Interleaving, NutsRun, run_walnuts
from bayes_gest.inference.optimise import Mode, Objective, longest_steps, maximise_locally
from bayes_gest.inference.pilot import first_guess, tethered
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.inference.target import Target
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.structure.density import NormalsInOneVector

_TUNE = 120
_SWEEPS_PER_DRAW = 2
_SHORT_RUN = Sampling(draws=60, tune=40, chains=1, cores=1, seed=0, progressbar=False)
_PROBES = 32
# A whitened shock's misfit is the variance of the difference between its log density gradient and
# a standard normal's. It is 0 where the whitening is perfect.
_BURSTY = 1.0
"""NUTS alone serves if no misfit is larger than this."""
_POOR = 0.3
"""Bumps move the shocks whose misfit is above this."""
_MANY = 0.1
"""A column of shocks is mostly poor if more than this share of them are poor."""
_PERFECT = 0.01
"""In such a column NUTS keeps only the shocks whose misfit is below this, as in a gap in the data.
The others occasionally meet a sharp curvature, which would shorten its steps."""
_APART = 5.0
"""Modes are distinct if this many standard deviations apart, in root mean square."""
_MOST_MODE_GAP = 10.0
"""A mode whose log-likelihood is this far below another's is dropped."""
_MOST_NATS_EACH = 3.0
"""A start is shrunk if each coordinate costs this many nats. A standard normal costs a half."""
_MOST_HALVINGS = 10


def _is_apart(x: Array, modes: Sequence[Mode]) -> bool:
    distances = (np.linalg.solve(mode.basis, x - mode.x) for mode in modes)
    return all(distance @ distance > _APART**2 * len(x) for distance in distances)


class GarchPosterior(Posterior):
    """With ``always_gibbs``, the path takes its own moves even where NUTS alone would do."""

    def __init__(self, states: GarchStates, *, always_gibbs: bool = False) -> None:
        density = states.joint_density()
        whitening = NormalsInOneVector(density)
        super().__init__(density.parameters, whitening=whitening, prepared=density.prepared)
        self._states = states
        self._is_gibbs = always_gibbs
        self._moves = states.moves()
        self._by_bumps = np.ones((states.whitened.n - 1, states.whitened.states.shocks), bool)
        """Marks the shocks after the start that bumps move. NUTS moves the others."""
        self._trouble = PoorMixing.none(states.whitened.n)
        self._typical = np.zeros(self.latent_size)

    def sample(self, sampling: Sampling) -> Trace:
        """Run NUTS, within Gibbs if the errors are bursty or a shorter run has failed."""
        self._is_gibbs = self._is_gibbs or sampling.thin > 1
        self._explore(np.random.default_rng([sampling.seed, 1]))
        return super().sample(sampling)

    def conditionals(self) -> GarchConditionals:
        """Settle the sites for a built model, and return what `FFBS` needs to sample it."""
        self._explore(np.random.default_rng(0))
        return GarchConditionals(self._states, self.sites, self._trouble, self._typical)

    @np.errstate(all="ignore")
    def _misfits(self, points: Array) -> Array:
        """Return the misfits (n - 1, shocks) of the shocks after the start, over some points."""
        whitened = self._states.whitened
        excess = [(self.target(point)[1] + point)[self.size + whitened.first :] for point in points]
        misfits = np.nan_to_num(np.var(excess, axis=0), nan=np.inf)
        return np.asarray(misfits.reshape(whitened.n - 1, whitened.states.shocks))

    def _is_bursty(self) -> bool:
        z = np.random.default_rng(0).standard_normal((_PROBES, self.latent_size))
        misfits = self._misfits(np.hstack([np.tile(self.mode.x, (_PROBES, 1)), z]))
        return bool((misfits > _BURSTY).any())

    def _neutral_start(self) -> Mode:
        """Return the pilot's mode, with the errors' parameters back at their starting values."""
        parameters = self.parameters
        of_errors = np.ones(self.size, bool)
        for item in self._states.engine.mu.predictor.parameters:
            of_errors[parameters.slices.get(item.name, slice(0))] = False
        guess = first_guess(parameters)
        cov = self.mode.basis @ self.mode.basis.T
        cov = np.where(of_errors | of_errors[:, None], guess.basis**2, cov)
        x = np.where(of_errors, guess.x, self.mode.x)
        return self.mode._replace(x=x, basis=square_root(cov))

    def _explore(self, rng: Rng) -> None:
        """Check the pilot by a short run, and if need be replace what it found.

        The pilot's bound is tight only where the sites fit. It therefore favours calm errors, and
        can end at a mode that holds no mass.
        """
        start = self._neutral_start()
        points = self._short_run(start, rng)
        self._typical = points[-1, self.size :]
        is_elsewhere = _is_apart(points[:, : self.size].mean(axis=0), self.modes)
        self._is_gibbs = self._is_gibbs or is_elsewhere or self._is_bursty()
        if not self._is_gibbs:
            return

        mode = self._mode_given(points, start)
        self.sites, first_trouble = self._sites_along(points)
        self.target.update(self.sites)
        self._trouble = first_trouble
        points = self._short_run(mode, rng)
        self._typical = points[-1, self.size :]
        self._trouble = PoorMixing(*np.maximum(first_trouble, self._sites_along(points)[1]))
        self.modes = self._with_other_modes(self._mode_given(points, mode), rng)
        self.mode = self.modes[0]

        misfits = self._misfits(points)
        is_mostly_poor = (misfits > _POOR).sum(axis=0) > _MANY * len(misfits)
        self._by_bumps = misfits > np.where(is_mostly_poor, _PERFECT, _POOR)

    def _with_other_modes(self, first: Mode, rng: Rng) -> list[Mode]:
        """Add the pilot's modes that remain distinct after a short run, and that hold mass."""
        modes = [first]
        if not self.size:
            return modes
        for other in self.modes:
            mode_found = self._mode_given(self._short_run(other, rng), other)
            if _is_apart(mode_found.x, modes):
                modes.append(mode_found)
        if len(modes) == 1:
            return modes
        draws = self.parameters.draws_at(np.array([mode.x for mode in modes]))
        engine = self._states.engine
        log_likelihoods = engine.one_step_density(draws)[:, engine.scored].sum(axis=1)
        log_likelihoods = np.nan_to_num(log_likelihoods, nan=-np.inf)
        order = [
            j
            for j in np.argsort(-log_likelihoods)
            if log_likelihoods[j] >= log_likelihoods.max() - _MOST_MODE_GAP
        ]
        return [modes[j]._replace(value=float(log_likelihoods[j])) for j in order]

    def _sites_along(self, points: Array) -> tuple[Sites, PoorMixing]:
        values = self.parameters.draws_at(points[:, : self.size])
        draws = [take(values, index) for index in range(len(points))]
        return self._states.sites_along(draws, points[:, self.size :], self.sites)

    def _short_run(self, mode: Mode, rng: Rng) -> Array:
        """Run a short chain from a mode. Returns its unconstrained parameters and z."""

        def conditioning(x: Array) -> Conditioning:
            return self._conditioning(self.parameters.constrain(mode.x + mode.basis @ x)[0])

        def start(seed: int) -> Array:
            normals = np.random.default_rng(seed).standard_normal(self.latent_size)
            return self._shrink_start(np.r_[np.zeros(self.size), normals])

        self._set_coordinates(mode.x, mode.basis)
        settings = _SHORT_RUN._replace(seed=int(rng.integers(2**62)))
        run = self._interleave(start, conditioning, settings)
        self._set_coordinates(np.zeros(self.size), np.eye(self.size))
        return np.hstack([mode.x + run.x[0] @ mode.basis.T, run.z[0]])

    @np.errstate(all="ignore")
    def _shrink_start(self, point: Array) -> Array:
        """Shrink a start whose density is far below its centre's: one error can ruin EGARCH's."""
        centre_log_density = np.nan_to_num(self.target(0 * point)[0], nan=-np.inf)
        for _ in range(_MOST_HALVINGS):
            log_density, gradient = self.target(point)
            if np.isfinite(
                gradient.sum()
            ) and log_density > centre_log_density - _MOST_NATS_EACH * (len(point) + 10):
                break
            point = point / 2
        return point

    def _set_coordinates(self, centre: Array, basis: Array) -> None:
        """Make the target's coordinates x stand for ``centre + basis @ x``."""
        if self.size:
            self.target.update({"centre": centre, "basis": basis})

    def _mode_given(self, points: Array, old: Mode) -> Mode:
        """Return the parameters' mode and curvature given some draws of z."""
        if not self.size:
            return old
        paths = points[::10, self.size :]

        def with_gradient(x: Array) -> tuple[float, Array]:
            values, gradients = zip(*(self.target(np.r_[x, z]) for z in paths), strict=True)
            return float(np.mean(values)), np.mean(gradients, axis=0)[: self.size]

        objective = Objective(lambda x: with_gradient(x)[0], with_gradient)
        return maximise_locally(
            tethered(objective, self.parameters),
            points[:, : self.size].mean(axis=0),
            old.basis,
            tolerance=1e-2,
            longest=longest_steps(self.parameters),
            rounds=3,
        )

    def _conditioning(self, values: Values, hold: Hold = keep) -> Conditioning:
        return self._moves.conditioning(self._states.with_sigma(values), self.sites, hold)

    def _compiled_conditioning(self, basis: Array) -> Callable[[Array], Conditioning]:
        """Compile the map from the sampler's static coordinates to the moves' `Conditioning`."""
        example = self._conditioning(self.parameters.constrain(self.mode.x)[0])
        if not self.size:
            return lambda _: example

        def graph(x: Tensor, hold: Hold) -> Tensor:
            offsets = linear_map(basis, pt.specify_shape(x, (self.size,)), hold)
            values, _ = self._reparametrisation.constrain(hold("", self.mode.x), offsets, hold)
            return pt.concatenate([pt.flatten(part) for part in self._conditioning(values, hold)])

        target = Target(graph, self.size, gradient=False)
        ends = np.cumsum([0, *map(np.size, example)]).tolist()
        slices = [slice(*pair) for pair in pairwise(ends)]
        layout = list(zip(slices, map(np.shape, example), strict=True))

        def at(x: Array) -> Conditioning:
            flat = target.values(x)
            return Conditioning(*[flat[part_slice].reshape(shape) for part_slice, shape in layout])

        return at

    def _run(self, start: Callable[[int], Array], basis: Array, sampling: Sampling) -> NutsRun:
        if not self._is_gibbs:
            return super()._run(start, basis, sampling)
        tune = _TUNE if sampling.tune is None else sampling.tune
        settings = sampling._replace(tune=tune, thin=_SWEEPS_PER_DRAW * sampling.thin)
        conditioning = self._compiled_conditioning(basis)
        return self._interleave(
            lambda seed: self._shrink_start(start(seed)), conditioning, settings
        )

    def _interleave(
        self,
        start: Callable[[int], Array],
        conditioning: Callable[[Array], Conditioning],
        settings: Sampling,
    ) -> NutsRun:
        """Run chains in which a sweep of bumps comes before each orbit."""
        # A pulse at one time changes the next time's shock too.
        wanted = np.pad(self._by_bumps, ((1, 0), (0, 0))) | np.pad(self._by_bumps, ((0, 1), (0, 0)))
        schedule = Schedule(self._moves, conditioning(np.zeros(self.size)), wanted, self._trouble)

        def make_move(rng: Rng) -> Callable[[Array], Array]:
            plans = schedule.plans(rng)

            def move(point: Array) -> Array:
                x = point[: self.size]
                z = point[self.size :]
                z, _ = self._moves.sweep(conditioning(x), z, next(plans), rng)
                return np.concatenate([x, z])

            return move

        leading = self.size + self._states.whitened.first
        moving = np.r_[np.arange(leading), leading + np.flatnonzero(~self._by_bumps)]
        interleaving = Interleaving(moving, make_move)
        return run_walnuts(
            self.target, self.size, self.latent_size, start, settings, interleaving=interleaving
        )
