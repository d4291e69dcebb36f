"""The cost of a reversible-jump move, against one Kalman likelihood of the same series."""

from typing import Any

import numpy as np
import pandas as pd

import bayes_gest as bg
from bayes_gest.draws import take
from bayes_gest.kernels.kalman.gaussian import run_filter
from bayes_gest.kernels.regimes.likelihood import evaluate
from bayes_gest.steps.reversible_jump_chain import TUNE, JumpChain
from benchmarks.harness import cpu_seconds, report

SWEEPS = 5


def four_regimes() -> pd.DataFrame:
    """Two simulated series like Omar's example: 2,000 times, and a change after every 500."""
    noise, shocks = np.random.default_rng(0).standard_normal((2, 2, 2000))
    level = np.cumsum(shocks * np.sqrt(np.repeat([0.04, 0.01] * 2, 500)), axis=1)
    return pd.DataFrame(
        (level + noise * np.sqrt(np.repeat([100, 10] * 2, 500))).T, columns=["y", "z"]
    )


def compare(case: str, formula: str, **options: Any) -> None:
    """The average move meets the bare filter of one Gaussian regime, with its steady state."""
    data = four_regimes()
    plain = bg.GaussianSSM(formula, data).engine
    values = plain.parameters.constrain(plain.parameters.start())[0]
    problem = plain.problem(values, plain.observations.values)
    kalman = cpu_seconds(lambda: run_filter(*problem))

    jumps = bg.RegimeSSM(formula, data, **options).engine.posterior().jumps
    chain = JumpChain(jumps, 4, TUNE // 3, np.random.default_rng(0))
    chain.run(TUNE // 3)
    move = cpu_seconds(lambda: chain.run(SWEEPS)) / (SWEEPS * chain.plan.moves)
    report(f"one move, {case}", 1e6 * move, 1e6 * kalman, "µs", move / kalman, "at most 3x")

    # The dearest move filters the whole series, which a Kalman filter with these regimes does too.
    engine = bg.RegimeSSM(formula, data, breaks=[500, 1000, 1500], **options).engine
    drawn = take(engine.parameters.draw(1, np.random.default_rng(0)), 0)
    problem = engine.problem(drawn, engine.observations.values)
    kalman = cpu_seconds(lambda: run_filter(*problem))
    move = cpu_seconds(lambda: evaluate(jumps.problem, chain.state))
    report(f"dearest move, {case}", 1e6 * move, 1e6 * kalman, "µs", move / kalman, "at most 3x")


def main() -> None:
    compare("local level", "y ~ rw()")
    compare("local level with GARCH errors", "y ~ rw()", errors="garch", likelihood="filter")
    compare("trend", "y ~ trend()")
    compare("two local levels", "y + z ~ rw()")


if __name__ == "__main__":
    main()
