"""What `fit` would sample, caught before anything is compiled or sampled."""

from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest

from bayes_gest.engines.garch.sampler import GarchPosterior
from bayes_gest.engines.markov import gibbs
from bayes_gest.engines.markov.engine import MarkovEngine
from bayes_gest.inference.nuts.posterior import Posterior
from bayes_gest.inference.records import Sampling


class Sampled(NamedTuple):
    """The parts of a sampler's density. It has a ``likelihood``, or a ``whitening`` and sites."""

    parameters: object
    likelihood: object
    whitening: object = None
    sites: object = None


class _CaughtError(Exception):
    pass


@contextmanager
def pilot_at(values):
    """Skip every pilot fit, as if it had ended at these values. Any sites give one posterior."""

    def start(self, parameters, likelihood=None, whitening=None, prepared=dict):
        self.parameters = parameters.within_priors
        self.latent_size = whitening.size if whitening else 0
        self.sites = whitening.match_sites(values) if whitening else {}
        self.parts = Sampled(self.parameters, likelihood, whitening, self.sites)

    def sample(self, sampling):
        raise _CaughtError(self.parts)

    def block(parameters, names, likelihood):
        raise _CaughtError(Sampled(parameters, likelihood))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Posterior, "__init__", start)
        patch.setattr(Posterior, "sample", sample)
        patch.setattr(Posterior, "recentred", lambda self: self.parameters)
        patch.setattr(GarchPosterior, "_explore", lambda self, rng: None)
        patch.setattr(MarkovEngine, "_sample", lambda self, run, how: run(self.parameters, how))
        patch.setattr(gibbs, "ParameterBlock", block)
        yield


def true_values(case):
    return case.shared_model().engine.parameters.complete(case.truth())


def sampled_by_fit(case):
    """Return what the default sampler is given, for any case but one of `is_scale_mixture`."""
    with pilot_at(true_values(case)), pytest.raises(_CaughtError) as caught:
        sampler = next(iter(case.shared_model().engine.samplers.values()))
        sampler(Sampling(1, None, 1, 1, 0, False))
    return caught.value.args[0]


def is_scale_mixture(case):
    """Whether a Gibbs sampler draws a scale for each time, with no one density to be given."""
    return hasattr(case.shared_model().engine, "conditionals")


def near_truth(case, count, spread, rng):
    """Return draws of every parameter, close to those that the data were simulated at."""
    parameters = case.shared_model().engine.parameters
    steps = spread * parameters.scale() * rng.standard_normal((count, parameters.size))
    return parameters.draws_at(parameters.unconstrain(true_values(case)) + steps)


def log_determinant(function, point, step=1e-6):
    """Return the log of the Jacobian's absolute determinant, by central differences."""
    columns = [function(point + h) - function(point - h) for h in step * np.eye(len(point))]
    return np.linalg.slogdet(np.array(columns) / (2 * step))[1]
