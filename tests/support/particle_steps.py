"""Steps for the general particle filter, of the models that have compiled filters of their own."""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_gest as bg
from bayes_gest.filtering.particles import Proposal
from tests.support.garch import simulate_level

GARCH = {"omega": 0.5, "alpha": 0.3, "beta": 0.5, "mu_rw_sd": 0.7}
T_NOISE = {"sigma": 1.0, "nu": 4.0, "mu_rw_sd": 0.3}


def garch_problem(n):
    """Return the exact filter of a simulated level with GARCH errors."""
    engine = bg.GarchSSM("y ~ rw()", simulate_level(n, 0, **GARCH)).engine
    return engine.exact_filter(engine.parameters.complete(GARCH))


def markov_problem(n):
    """Return the system of a simulated level whose noise switches."""
    rng = np.random.default_rng(0)
    sd = np.where(np.arange(n) // 10 % 2, 2.0, 0.5)
    y = rng.normal(0, 0.3, n).cumsum() + rng.normal(0, sd)
    engine = bg.MarkovSSM("y ~ rw()", pd.DataFrame({"y": y}), switching=["sigma"]).engine
    parameters = engine.parameters
    values = parameters.constrain(parameters.start())[0]
    return engine.switched({**values, "sigma": np.array([0.5, 2.0]), "mu_rw_sd": np.array(0.3)})


def t_noise_engines(n):
    """Return the robust engine and GEST's, for a simulated level with t noise."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(0, 0.3, n).cumsum() + rng.standard_t(4, n)})
    robust = bg.GaussianSSM("y ~ rw()", frame, family="student_t")
    return robust.engine, bg.GEST("y ~ rw()", frame, family="student_t").engine


def _log_normal(error, variance):
    return -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)


class GarchSteps:
    """A particle is a path of the errors of one series, under `GARCH`. It draws their posterior."""

    proposals = (Proposal(1),)

    def __init__(self, exact):
        self.y = exact.y[:, 0]
        self.rows = range(len(self.y))
        self.equation = exact.equation
        self.design = exact.equation.design[0, 0]

    def start(self, total, rng):
        self.mean = np.tile(self.equation.start[-1], (total, 1))
        self.cov = self.equation.start[:-1]
        self.variance = np.full(total, GARCH["omega"] / (1 - GARCH["alpha"] - GARCH["beta"]))

    def predict(self, index):
        if index:
            transition = self.equation.transition[0]
            self.mean = np.dot(self.mean, transition.T)
            self.cov = transition @ self.cov @ transition.T + self.equation.state_cov[0]

    def draw_error(self, index, innovation, signal_var, variance, rng):
        share = variance / (variance + signal_var)
        error = share * innovation + np.sqrt(share * signal_var) * rng.normal(size=len(share))
        return error, _log_normal(innovation, variance + signal_var)

    def update(self, index, parents, counts, rng):
        mean = self.mean.take(parents, axis=0)
        variance = self.variance.take(parents)
        cross = self.cov @ self.design
        signal_var = cross @ self.design
        innovation = self.y[index] - np.dot(mean, self.design)
        error, log_weight = self.draw_error(index, innovation, signal_var, variance, rng)
        self.mean = mean + np.outer(innovation - error, cross / signal_var)
        self.cov = self.cov - np.outer(cross, cross) / signal_var
        self.variance = GARCH["omega"] + GARCH["alpha"] * error**2 + GARCH["beta"] * variance
        return log_weight, np.zeros((1, len(parents)))


class ShapedGarchSteps(GarchSteps):
    """Rows have weights and sides. After the first, which is plain, it draws the signal's prior."""

    def __init__(self, exact, weights, sides, law=stats.norm):
        super().__init__(exact)
        self.weights = weights
        self.sides = sides
        self.law = law

    def draw_error(self, index, innovation, signal_var, variance, rng):
        sd = np.sqrt(variance)
        if not index:
            error = sd * self.law.rvs(size=len(sd), random_state=rng)
            return error, _log_normal(innovation - error, signal_var)
        error = innovation - np.sqrt(signal_var) * rng.normal(size=len(sd))
        side = self.sides[index]
        log_density = {-1: self.law.logcdf, 0: self.law.logpdf, 1: self.law.logsf}[side](error / sd)
        return error, self.weights[index] * (log_density - (0.0 if side else np.log(sd)))


class SwitchingSteps:
    """A particle is a path of two regimes that differ in their noise. It draws their posterior."""

    proposals = (Proposal(1),)

    def __init__(self, system):
        self.system = system
        self.rows = range(len(system.y))

    def start(self, total, rng):
        first = self.system.first[0]
        self.mean = np.tile(first[-1], (total, 1))
        self.cov = np.tile(first[:-1], (total, 1, 1))
        self.probabilities = np.tile(self.system.start, (total, 1))

    def predict(self, index):
        if index:
            transition = self.system.transition[0]
            self.mean = np.dot(self.mean, transition.T)
            moved = np.tensordot(np.tensordot(self.cov, transition, (1, 1)), transition, (1, 1))
            self.cov = moved + self.system.state_cov[0]

    def update(self, index, parents, counts, rng):
        system = self.system
        design = system.design[0, 0]
        mean = self.mean.take(parents, axis=0)
        cov = self.cov.take(parents, axis=0)
        prior = self.probabilities.take(parents, axis=0).T
        cross = np.tensordot(cov, design, 1)
        error = system.y[index, 0] - np.dot(mean, design)
        variances = np.dot(cross, design) + system.noise[:, None]
        joint = prior * np.exp(_log_normal(error, variances))
        density = joint[0] + joint[1]
        is_second = rng.random(len(parents)) * density > joint[0]
        gain = cross / np.where(is_second, variances[1], variances[0])[:, None]
        self.mean = mean + gain * error[:, None]
        self.cov = cov - gain[:, :, None] * cross[:, None]
        self.probabilities = system.transitions[0].take(is_second.astype(int), axis=0)
        return np.log(density), np.zeros((1, len(parents)))
