"""The response as a PyMC variable, so that PyMC's own functions work on a built model."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.link.numba.dispatch.basic import get_numba_type
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from bayes_gest.arrays import Array, Tensor, Values, is_symbolic
from bayes_gest.inference.engine import Observations
from bayes_gest.terms.design_coding import safe_name

type Density = Callable[[Values, Tensor], Tensor]
"""The log-density (n,) of responses (n, p), given some tensors by name."""

type Draw = Callable[[Values, np.random.Generator], Array]
"""New responses (n, p), given the same tensors as arrays."""


class _Response(RandomVariable):
    """A whole series. Its log-density keeps a term for each time, which WAIC and LOO need."""

    __props__ = (*RandomVariable.__props__, "density", "draw")

    def __init__(self, density: Any, draw: Any, **properties: Any) -> None:
        self.density, self.draw = density, draw
        super().__init__(**properties)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *inputs, size = arguments
        if size:
            raise ValueError("The response is drawn one series at a time.")
        return np.asarray(self.draw(inputs[1:], rng))


@_logprob.register(_Response)
def _log_density(op: _Response, values: Sequence[Tensor], *inputs: Tensor, **_: Any) -> Tensor:
    return op.density(inputs[3:], values[0])


@_support_point.register(_Response)
def _start(
    op: _Response, variable: Tensor, rng: Tensor, size: Tensor, template: Tensor, *_: Any
) -> Tensor:
    return template


@numba_core_rv_funcify.register(_Response)
def _funcify(op: _Response, node: Any) -> tuple[Any, None]:
    """Draws run in Python. Left to itself, PyTensor would warn about that on every call."""
    kind = get_numba_type(node.outputs[1].type, layout="C")

    def draw(rng: np.random.Generator, inputs: Any) -> Array:
        return np.array(op.draw([np.asarray(x) for x in inputs[1:]], rng), float, order="C")

    def core(rng: Any, *inputs: Any) -> Any:
        with numba.objmode(result=kind):
            result = draw(rng, inputs)
        return result

    return numba.njit(core), None


def new_model(observations: Observations, coords: dict[str, Any]) -> pm.Model:
    """Start a PyMC model with the coordinates of the times, the series and the parameters."""
    return pm.Model(coords={"time": observations.table.axis.index, **observations.series, **coords})


def observe(observations: Observations, inputs: Values, density: Density, draw: Draw) -> None:
    """Add the response to the model in context. Wholly missing times are left out of it."""
    model, y = pm.modelcontext(None), observations.values
    rows = np.flatnonzero(~np.isnan(y).all(axis=1))
    time = "time" if len(rows) == len(y) else "observed_time"
    if time not in model.coords:
        model.add_coord(time, observations.table.axis.index[rows])
    seen = observations.as_path(y[rows])
    names = [name for name, value in inputs.items() if is_symbolic(value)]

    def named(tensors: Sequence[Tensor]) -> Values:
        return {**inputs, **dict(zip(names, tensors, strict=True))}

    def own_density(tensors: Sequence[Tensor], value: Tensor) -> Tensor:
        value = value if observations.series else value[:, None]
        if time == "time":
            return density(named(tensors), value)
        return density(named(tensors), pt.as_tensor(y)[rows].set(value))[rows]

    def own_draw(arrays: Sequence[Array], rng: np.random.Generator) -> Array:
        return observations.as_path(draw(named(arrays), rng)[rows])

    tensors = [pt.zeros(seen.shape), *(inputs[name] for name in names)]
    cores = [",".join(f"d{i}_{axis}" for axis in range(t.ndim)) for i, t in enumerate(tensors)]
    signature = ",".join(f"({core})" for core in cores) + f"->({cores[0]})"
    op = _Response(own_density, own_draw, name="response", signature=signature, dtype="float64")
    _, variable = op(*tensors, rng=pt.random.shared_rng(seed=None), return_next_rng=True)
    name = safe_name("_".join(observations.names))
    while name in model.named_vars or name in model.coords:
        name += "_observed"
    # As a constant, the data keep their NaN: PyMC would try to impute those of an array.
    model.register_rv(variable, name, observed=pt.constant(seen), dims=(time, *observations.series))
