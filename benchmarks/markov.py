"""Markov switching on the two classic series, against statsmodels and NumPyro."""

import numpy as np
import statsmodels.api as sm

import bayes_gest as bg
from bayes_gest.inference.target import Target
from benchmarks.harness import cpu_seconds, report
from benchmarks.sampling import ours, versus

CASES = {"fed_funds": ("rate", 0), "us_gnp": ("growth", 4)}


def model_of(name: str) -> bg.MarkovSSM:
    response, order = CASES[name]
    return bg.MarkovSSM(f"{response} ~ 1", bg.datasets.load(name), order=order)


def gradients() -> None:
    for name, (response, order) in CASES.items():
        model, y = model_of(name), bg.datasets.load(name)[response].to_numpy()
        engine, params = model.engine, model.mle().params
        peer = sm.tsa.MarkovRegression(y, 2)
        if order:
            peer = sm.tsa.MarkovAutoregression(y, 2, order, switching_ar=False)
        theirs = np.r_[
            params["transition"][:, 0], params["mu_intercept"], params["sigma"] ** 2,
            params.get("phi", []),
        ]  # fmt: skip
        x = engine.parameters.unconstrain(params)

        def log_likelihood(x, hold, engine=engine):
            return engine.total(engine.parameters.constrain(x, hold)[0], hold)

        target = Target(log_likelihood, len(x))
        np.testing.assert_allclose(target(x)[0], peer.loglike(theirs))
        mine = 1e6 * cpu_seconds(lambda target=target, x=x: target(x))
        other = 1e6 * cpu_seconds(lambda peer=peer, theirs=theirs: peer.score(theirs))
        case = f"Markov likelihood and gradient, {name}, against statsmodels"
        report(case, mine, other, "us", other / mine, "20x")


def sampling() -> None:
    model = model_of("fed_funds")
    rate, _, fit = ours(model)
    priors = {k: (p.distribution, dict(p.arguments)) for k, p in model.priors.items()}
    job = {"model": "markov", "priors": priors}
    versus("Markov switching, fed_funds, against NumPyro", rate, fit, "run_numpyro.py", job, "10x")


PARTS = (gradients, sampling)
