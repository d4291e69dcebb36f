"""Sample unknown change points, a chain to a thread."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.engines.regimes.parameters import COUNT, POINTS
from bayes_gest.engines.regimes.posterior import RegimePosterior
from bayes_gest.errors import NumericalError
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.regimes.sweep import Record
from bayes_gest.progress import progress
from bayes_gest.steps.reversible_jump_chain import TUNE, Chain, acceptance_rates

_SWEEPS_AT_ONCE = 50
# A scale this many powers of e below its starting value has run to the edge of its range.
_COLLAPSED = 20.0


def sample_regimes(posterior: RegimePosterior, sampling: Sampling) -> Trace:
    """Run chains that start in turn at the fewest and at the most regimes."""
    jumps, stopped = posterior.jumps, threading.Event()
    tune = TUNE if sampling.tune is None else sampling.tune
    total, sweeps = tune + sampling.length, [0] * sampling.chains
    rngs = np.random.default_rng(sampling.seed).spawn(sampling.chains)

    def run(index: int) -> list[Array]:
        chain, records = Chain(jumps, int(jumps.counts[-(index % 2)]), tune, rngs[index]), []
        for done in range(0, total, _SWEEPS_AT_ONCE):
            if stopped.is_set():
                return []
            records.append(chain.run(min(_SWEEPS_AT_ONCE, total - done)))
            sweeps[index] += len(records[-1].n_regimes)
            report(sum(sweeps))
        return [
            np.concatenate(parts)[tune :: sampling.thin] for parts in zip(*records, strict=True)
        ]

    shown = progress("Sampling regimes", total * sampling.chains, sampling.progressbar)
    with shown as report, ThreadPoolExecutor(sampling.cores) as pool:
        try:
            chains = list(pool.map(run, range(sampling.chains)))
        finally:
            stopped.set()
    record = Record(*map(np.stack, zip(*chains, strict=True)))
    values = posterior.values(record.free)
    _refuse_collapse(posterior, values)
    values |= {COUNT: record.n_regimes, POINTS: record.edges[..., 1:]}
    stats = {"lp": record.log_posterior, **acceptance_rates(record, jumps)}
    return Trace({item.name: values[item.name] for item in posterior.parameters.free}, stats)


def _refuse_collapse(posterior: RegimePosterior, values: dict[str, Array]) -> None:
    """Refuse an improper posterior: a regime of equal values fits better as its noise shrinks."""
    for name in {"sigma", "omega"}.intersection(values):
        least = np.asarray(posterior.single[name].start) * np.exp(-_COLLAPSED)
        if (values[name] < least).mean() > 0.002:
            raise NumericalError(
                f"`{name}` runs to 0 in some regime, as it does where the model fits a run of "
                "equal values exactly. Raise `min_length` above the longest such run, or give it a "
                "prior that keeps it from 0, such as a LogNormal."
            )
