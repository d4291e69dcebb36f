"""Sample unknown change points, a chain to a thread."""

import threading
from concurrent.futures import ThreadPoolExecutor
from math import prod

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.engines.regimes.posterior import RegimePosterior
from bayes_gest.errors import NumericalError
from bayes_gest.inference.records import Sampling, Trace, latent_type
from bayes_gest.kernels.regimes.sweep import Record
from bayes_gest.processes.switching.change_parameters import COUNT, POINTS
from bayes_gest.progress import progress
from bayes_gest.steps.reversible_jump_chain import TUNE, JumpChain, acceptance_rates
from bayes_gest.steps.reversible_jump_path import SHOCKS, StatePath

_SWEEPS_AT_ONCE = 50
_PILOT = 60
# A scale this many powers of e below its starting value has run to the edge of its range.
_COLLAPSED = 20.0


def sample_regimes(posterior: RegimePosterior, sampling: Sampling) -> Trace:
    """Run chains that start in turn at the fewest regimes and at many.

    With no limit on their number, the trace has a slot for one more than any draw has.
    """
    slots = posterior.changes.most
    jumps = posterior.unlimited().jumps
    stopped = threading.Event()
    start_counts = int(jumps.counts[0]), min(int(jumps.counts[-1]), slots)
    tune = TUNE if sampling.tune is None else sampling.tune
    total = tune + sampling.length
    sweeps = [0] * sampling.chains
    rngs = np.random.default_rng(sampling.seed).spawn(sampling.chains)
    path_size = StatePath(jumps.problem).size if jumps.has_path else 0
    sampling.check_room(posterior.parameters.size + path_size)
    shape = sampling.chains, sampling.draws, path_size
    shocks = np.empty(shape, latent_type(prod(shape)))
    # A path is read from the chain between calls, so each call then makes one draw.
    draws_per_call = 1 if jumps.has_path else max(_SWEEPS_AT_ONCE // sampling.thin, 1)

    def run(index: int) -> list[Record]:
        chain = JumpChain(jumps, start_counts[index % 2], tune, rngs[index])
        records: list[Record] = []
        while sweeps[index] < total:
            if stopped.is_set():
                return []
            if sweeps[index] < tune:
                record = chain.run(min(_SWEEPS_AT_ONCE, tune - sweeps[index]))
            else:
                record = chain.run(min(draws_per_call * sampling.thin, total - sweeps[index]))
                if chain.path is not None:
                    shocks[index, len(records)] = chain.path.shocks(chain.state)
                kept = Record._make(field[sampling.thin - 1 :: sampling.thin] for field in record)
                records.append(_with_slots(kept, int(kept.n_regimes.max())))
            sweeps[index] += len(record.n_regimes)
            report(sum(sweeps))
        return records

    progress_bar = progress("Sampling regimes", total * sampling.chains, sampling.progressbar)
    with progress_bar as report, ThreadPoolExecutor(sampling.cores) as pool:
        try:
            chains = list(pool.map(run, range(sampling.chains)))
        finally:
            stopped.set()
    parts = [part for records in chains for part in records]
    slots = max(slots, *(part.edges.shape[1] + 1 for part in parts))
    slots = min(slots, len(jumps.problem.log_counts) - 1)
    padded = (_with_slots(part, slots) for part in parts)
    joined = map(np.concatenate, zip(*padded, strict=True))
    record = Record(*(field.reshape(*shape[:2], *field.shape[1:]) for field in joined))
    values = posterior.values(record.free)
    _refuse_collapse(posterior, values)
    values |= {COUNT: record.n_regimes, POINTS: record.edges[..., 1:]}
    stats = {"lp": record.log_posterior, **acceptance_rates(record, jumps)}
    parameters = {item.name: values[item.name] for item in posterior.parameters.free}
    return Trace(parameters, stats, {SHOCKS: shocks} if jumps.has_path else {})


def _with_slots(record: Record, slots: int) -> Record:
    """Copy a record with room for ``slots`` regimes. An unused slot repeats the last regime."""
    source = np.minimum(np.arange(slots), record.edges.shape[1] - 1)
    edges = np.where(np.arange(slots) < record.n_regimes[:, None], record.edges[:, source], 0)
    return record._replace(edges=edges, free=record.free[:, source])


def slots_needed(posterior: RegimePosterior) -> int:
    """Run a short chain, and return a number of regimes that the posterior will hardly reach."""
    jumps = posterior.unlimited().jumps
    chain = JumpChain(jumps, int(jumps.counts[0]), _PILOT, np.random.default_rng(0))
    typical = chain.run(_PILOT).n_regimes[_PILOT // 2 :].mean()
    wanted = int(typical + 3 * np.sqrt(typical) + 1)
    return min(max(wanted, posterior.changes.most), len(jumps.problem.log_counts) - 1)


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
