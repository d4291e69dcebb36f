"""GLARMA's log-likelihood and gradient, against the same recursion in `pytensor.scan`."""

import numba
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from scipy.special import gammaln

import bayes_gest as bg
from bayes_gest.inference.target import Target
from benchmarks.harness import cpu_seconds, report

LAGS, CALLS = (1, 2, 5), 10


def scanned(x, design, y):
    """Poisson counts, with a moving average of Pearson residuals."""

    def step(predictor, count, fifth, second, first, theta):
        linked = predictor + theta[0] * first + theta[1] * second + theta[2] * fifth
        mean = pt.exp(linked)
        return (count - mean) / pt.sqrt(mean), count * linked - mean

    _, terms = pytensor.scan(
        step,
        sequences=[design @ x[: -len(LAGS)], y],
        outputs_info=[{"initial": pt.zeros(5), "taps": [-5, -2, -1]}, None],
        non_sequences=[x[-len(LAGS) :]],
        return_updates=False,
    )
    return terms.sum()


def from_compiled_code(function, arguments):
    """Return a call that runs a compiled function `CALLS` times, as the sampler would."""

    @numba.njit
    def repeat(arguments):
        return sum([function(*arguments)[1][0] for _ in range(CALLS)])

    return lambda: repeat(arguments)


def main() -> None:
    polio = bg.datasets.load("polio")["cases"].to_numpy(float)
    x, design, y = pt.dvector("x"), pt.dmatrix("design"), pt.dvector("y")
    total = scanned(x, design, y)
    # Both sides are compiled by Numba, and no time is spent in Python.
    peer = pytensor.function([x, design, y], [total, pt.grad(total, x)], mode="NUMBA").vm.jit_fn
    point = np.array([0.1, -0.1, -0.5, 0.2, -0.4, 0.2, 0.1, 0.1])
    for counts in polio, np.tile(polio, 60):
        data = pd.DataFrame({"cases": counts})
        engine = bg.GLARMA("cases ~ fourier(12, 2)", data, family="poisson", ma=LAGS).engine

        def log_likelihood(x, hold, engine=engine):
            return engine.total(engine.parameters.constrain(x, hold)[0], hold)

        target = Target(log_likelihood, len(point))
        own = point, *target.arguments
        theirs = point, np.ascontiguousarray(engine.mu.predictor.design.matrix), counts.copy()
        value, gradient = peer(*theirs)
        np.testing.assert_allclose(target(point)[0], value - gammaln(counts + 1).sum())
        np.testing.assert_allclose(target(point)[1], gradient)
        calls = from_compiled_code(target.compiled.function, own), from_compiled_code(peer, theirs)
        # Taking turns gives both sides the same share of whatever else the machine is doing.
        turns = [[cpu_seconds(call, repeats=1) for call in calls] for _ in range(9)]
        ours, scan = np.median(turns, axis=0) / CALLS
        case = f"GLARMA likelihood and gradient, n = {len(counts):,}, against scan"
        report(case, 1e6 * ours, 1e6 * scan, "us", scan / ours, "30x")


if __name__ == "__main__":
    main()
