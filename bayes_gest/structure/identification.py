"""What the data can tell about diffuse states, which has the same answer at any parameters."""

import itertools

import numpy as np
from scipy.linalg import qr

from bayes_gest.arrays import Array, Values
from bayes_gest.errors import DataError
from bayes_gest.kernels.kalman.gaussian import Filtered, run_filter
from bayes_gest.parameters import Parameters
from bayes_gest.structure.observations import Observations
from bayes_gest.structure.states import States


def start_values(states: States) -> Values:
    """Return the values at which a search would start."""
    parameters = Parameters(states.predictor.parameters)
    return parameters.constrain(parameters.start())[0]


def trial_filter(states: States, y: Array) -> Filtered:
    """Filter at the starting values."""
    noise = states.predictor.scale.noise[None] ** 2
    return run_filter(y, states.system(start_values(states))._replace(obs_var=noise))


def diffuse_period(states: States, y: Array) -> Array:
    """Mark the times (n,) whose observation is the first to reveal some diffuse state."""
    if not len(states.diffuse):
        return np.zeros(len(y), bool)
    return np.asarray(np.isinf(trial_filter(states, y).variance).any(axis=1))


def check_identified(states: States, y: Array) -> None:
    """Refuse diffuse states that the data cannot tell from each other or from fixed effects."""
    count = len(states.diffuse) // states.p
    predictor = states.predictor
    if not count:
        return
    columns = []
    owners = []
    for term in states.terms:
        # Carrying a flat start over a gap would reward coefficients near 0 without limit.
        if term.has_free_start and np.isnan(y[: term.size]).any():
            raise DataError(
                f"`{term.context.text}` starts from the first {term.size} responses, so they must "
                "all be observed, and need no lag. Drop the leading rows, or make it stationary."
            )
        columns.append(term.start_effects(predictor.table))
        owners += [term.context.text] * len(term.diffuse)
    determined = ~predictor.design.redundant
    matrix = np.hstack([*columns, predictor.design.matrix[:, determined]])
    owners += itertools.compress(predictor.design.names, determined)
    for series, response in zip(y.T, predictor.responses, strict=True):
        seen = matrix[~np.isnan(series)]
        if len(seen) <= count:
            raise DataError(
                f"`{response.text}` has {len(seen)} usable observations, but the formula for "
                f"`{predictor.name}` spends {count} on its start. Use more data or fewer terms."
            )
        lengths = np.linalg.norm(seen, axis=0)
        root = qr(seen / np.where(lengths > 0, lengths, 1.0), mode="raw")[1]
        _, singular, directions = np.linalg.svd(root)
        if len(singular) < len(owners) or singular[-1] < 1e-9:
            involved = np.flatnonzero(np.abs(directions[-1]) > 1e-4)
            names = " and ".join(dict.fromkeys(f"`{owners[i]}`" for i in involved))
            raise DataError(
                f"The observations of `{response.text}` cannot determine {names}: either these "
                "terms overlap, or part of a season is never observed. Drop or simplify one."
            )


def refuse_constant(observations: Observations) -> None:
    """Refuse a constant series, whose likelihood grows without end as its noise shrinks."""
    for name, series in zip(observations.names, observations.values.T, strict=True):
        if np.nanmin(series) == np.nanmax(series):
            raise DataError(
                f"`{name}` is {np.nanmin(series):g} wherever it is observed, so its variance "
                "cannot be estimated. Check the column, or fix `sigma` in `priors`."
            )
    _refuse_dependent(observations)


def _refuse_dependent(observations: Observations) -> None:
    """Refuse series of which some combination is constant, for the same reason."""
    y = observations.values
    seen = ~np.isnan(observations.values)
    all_series = tuple(range(y.shape[1]))
    for chosen in dict.fromkeys([*itertools.combinations(all_series, 2), all_series]):
        complete = y[seen[:, chosen].all(axis=1)][:, chosen]
        if (
            len(chosen) < 2
            or len(complete) <= len(chosen) + 1
            or not np.ptp(complete, axis=0).all()
        ):
            continue
        standard = (complete - complete.mean(axis=0)) / complete.std(axis=0)
        _, singular, directions = np.linalg.svd(standard, full_matrices=False)
        if singular[-1] < 1e-7 * singular[0]:
            involved = np.array(chosen)[np.abs(directions[-1]) > 1e-4]
            names = " and ".join(f"`{observations.names[i]}`" for i in involved)
            raise DataError(
                f"{names} are exactly collinear: one follows from the rest, so their noise has no "
                "density. Leave one of them out."
            )
