"""The response as a PyMC variable, so that PyMC's own functions work on a built model."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Rng, Tensor, Values, is_symbolic
from bayes_gest.parameters.joint_variable import joint_variable
from bayes_gest.structure.dither import dither_graph
from bayes_gest.structure.observations import Observations
from bayes_gest.terms.design_coding import safe_name

SAMPLE_DIMENSIONS = ("chain", "draw", "sample")
"""ArviZ's dimensions of draws, whose names no variable can have. The last joins the other two."""

type Density = Callable[[Values, Tensor], Tensor]
"""The log-density (n,) of responses (n, p), given some tensors by name."""

type Draw = Callable[[Values, Rng], Array]
"""New responses (n, p), given the same tensors as arrays."""


def new_model(observations: Observations, coords: dict[str, Any]) -> pm.Model:
    """Start a PyMC model with the coordinates of the times, the series and the parameters."""
    dim, index = row_labels(observations)
    return pm.Model(coords={dim: index, **observations.series, **coords})


def row_labels(observations: Observations) -> tuple[str, pd.Index]:
    """Return the name and the labels of the dimension that the rows have in PyMC."""
    index = observations.table.index
    return ("time", index) if index.nlevels == 1 else ("observation", pd.RangeIndex(len(index)))


def observe(observations: Observations, inputs: Values, density: Density, draw: Draw) -> None:
    """Add the response to the model in context. Wholly missing times are left out of it."""
    model = pm.modelcontext(None)
    y = observations.values
    rows = observations.rows
    dim, index = row_labels(observations)
    time = dim if len(rows) == len(y) else f"observed_{dim}"
    if time not in model.coords:
        model.add_coord(time, index[rows])
    seen = observations.as_path(y[rows])
    names = [name for name, value in inputs.items() if is_symbolic(value)]

    def named(tensors: Sequence[Tensor]) -> Values:
        return {**inputs, **dict(zip(names, tensors, strict=True))}

    def observed_density(tensors: Sequence[Tensor], value: Tensor) -> Tensor:
        value = value if observations.series else value[:, None]
        if time == dim:
            return dither_graph(density(named(tensors), value))
        return dither_graph(density(named(tensors), pt.as_tensor(y)[rows].set(value))[rows])

    def observed_draw(arrays: Sequence[Array], rng: Rng) -> Array:
        return observations.as_path(draw(named(arrays), rng)[rows])

    # The log-density keeps a term for each time, which WAIC and LOO need.
    tensors = [inputs[name] for name in names]
    variable = joint_variable("response", seen.shape, tensors, observed_density, observed_draw)
    variable.owner.op.input_names = names  # by which a step method finds its last inputs
    name = safe_name("_".join(observations.names))
    while name in model.named_vars or name in model.coords or name in SAMPLE_DIMENSIONS:
        name += "_observed"
    # As a constant, the data keep their NaN: PyMC would try to impute those of an array.
    model.register_rv(variable, name, observed=pt.constant(seen), dims=(time, *observations.series))
