"""What is frozen of each model, and the command that freezes it.

``python -m tests.frozen.measures`` adds the conformance cases that are not yet in `values.npz`.
It changes none that are there: to restate one, remove it first, and say why in the commit.
"""

import json
from pathlib import Path

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import interpret, keep
from tests.conformance import features, frames
from tests.conformance.cases import CASES, Case
from tests.support.fits import quietly
from tests.support.stated import estimate_at

FILE = Path(__file__).with_name("values.npz")


def read():
    """Return each case's frozen arrays by name. Its features and its priors are JSON text."""
    frozen = {}
    with np.load(FILE) as stored:
        for key, values in stored.items():
            case, name = key.split("/")
            frozen.setdefault(case, {})[name] = values
    return {Case(tuple(json.loads(str(x["features"])))): x for x in frozen.values()}


def model_of(case, responses):
    """State a case on its stored responses, so that a change to `simulate` moves nothing."""
    frame = case.whole_rows()
    frame[features.response_columns(case.features)] = responses
    rng = np.random.default_rng(0)
    return case.model(frames.as_recorded(case.features, frame, rng, (0.0, 0.5, 1.0, 1.0, 2.0)))


def priors_of(model):
    return {name: str(prior) for name, prior in model.priors.items()}


def gradient(model, params):
    """Differentiate the graph of the default likelihood, if it has one."""
    parameters = model.engine.parameters
    graph = next(iter(model.engine.likelihoods.values()))().graph
    if graph is None:
        return np.zeros(0)
    point = pt.tensor(shape=(parameters.size,))
    total = graph(parameters.constrain(point)[0], keep)
    slopes = interpret([point], pt.grad(total, point, disconnected_inputs="ignore"))
    return slopes(parameters.unconstrain(parameters.complete(params)))


def is_student_noise(case):
    return "GaussianSSM" in case and "heavy tails" in case


def measure(case, model):
    """Evaluate a model at its true parameters, by its cheapest approximation where it needs one."""
    params = case.truth(model)
    engine = model.engine
    draws = {name: value[None] for name, value in engine.parameters.complete(params).items()}
    methods = ["filter", "laplace"] if is_student_noise(case) else ["laplace", "filter"]
    method = next((name for name in methods if name in engine.likelihoods), None)
    scored = engine.scored
    cdf = engine.one_step(draws).cdf[0]
    return {
        "log_likelihood": np.array(quietly(model.log_likelihood, params, method=method)),
        "gradient": gradient(model, params),
        "scores": np.where(scored, engine.one_step_density(draws)[0], np.nan),
        "cdf": np.where(scored[:, None] & ~np.isnan(engine.observations.values), cdf, np.nan),
        "smoothed_mu": quietly(estimate_at(model, params).states)["mu"].values.ravel(),
    }


def freeze():
    frozen = read() if FILE.exists() else {}
    for case in CASES:
        if case in frozen:
            continue
        responses = case.simulated()[features.response_columns(case.features)].to_numpy(float)
        model = model_of(case, responses)
        frozen[case] = measure(case, model) | {
            "features": json.dumps(case.features),
            "responses": responses,
            "priors": json.dumps(priors_of(model)),
        }
    flat = {f"{case}/{name}": x for case, arrays in frozen.items() for name, x in arrays.items()}
    np.savez_compressed(FILE, **flat)


if __name__ == "__main__":
    freeze()
