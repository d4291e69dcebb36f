"""Distributions that a user gave as a PyMC distribution or a PyTensor log-density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import collect_default_updates
from pytensor.compile.mode import Mode
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All
from pytensor.tensor.rewriting.basic import topo_constant_folding
from pytensor.tensor.symbolic import FusibleSymbolicOp, FusibleSymbolicOpDerivative

from bayes_gest.arrays import Rng, is_symbolic
from bayes_gest.errors import FormulaError
from bayes_gest.families import algebra as xp
from bayes_gest.families import jets
from bayes_gest.families.algebra import Number
from bayes_gest.families.definition import Distribution, Shape
from bayes_gest.families.distributions.numerical import Continuous, Discrete, in_chunks
from bayes_gest.settings import own_settings


@node_rewriter([FusibleSymbolicOp, FusibleSymbolicOpDerivative])
def _inline(_: Any, node: Any) -> Any:
    return inline_ofg_node(node)


# Each Op runs as one NumPy call, so nothing waits for a compiler.
_INTERPRETED = Mode("py", "fast_run").excluding("fusion", "inplace")
_NO_GRADIENT = (NotImplementedError, NullTypeGradError, MethodNotDefined)
_STEP = 1e-5  # About the cube root of the rounding error, as suits a central difference.


class Graph:
    """A user's function of named arguments, traced on vectors and evaluated on any arrays."""

    @own_settings()
    def __init__(
        self,
        names: Sequence[str],
        distribution: Callable[..., Any] | None,
        logp: Callable[..., Any] | None,
    ) -> None:
        self.names = tuple(names)
        self._distribution = distribution
        self._logp = logp
        self._inputs = [pt.dvector(name) for name in ("y", *names)]
        self.variable, self._density = self._trace(*self._inputs)
        self._derivatives: dict[tuple[int, ...], Callable[..., list[Any]]] = {}

    def _trace(self, y: Any, *values: Any) -> tuple[Any, Any]:
        """Return the PyMC variable, if there is one, and the log-density."""
        arguments = dict(zip(self.names, values, strict=True))
        if self._logp is not None:
            variable = None
            density = self._logp(y, **arguments)
        elif self._distribution is not None:
            if "trials" in arguments:
                arguments["trials"] = arguments["trials"].astype("int64")
            variable = self._distribution(**arguments)
            # PyMC drops an infinite bound, whose gradient is NaN, only if it is a bare constant.
            variable = rewrite_graph(variable, include=(), custom_rewrite=topo_constant_folding)
            density = pm.logp(variable, y.astype(variable.dtype))
        if not is_symbolic(density) or density.ndim != y.ndim:
            raise TypeError("it must give one PyTensor log-density for each value, with no sum")
        return variable, _without_checks(density)

    def log_density(self, *arguments: Number) -> Number:
        """Return the log-density at y and the named arguments, in any of the three forms."""
        if is_symbolic(*arguments):
            ndim = max(xp.as_tensor(argument).ndim for argument in arguments)
            tensors = [pt.atleast_Nd(xp.as_tensor(argument), n=ndim) for argument in arguments]
            # Stand-ins keep PyMC from taking the model's own variables for part of this graph.
            stand_ins = {tensor.type(): tensor for tensor in tensors}
            return graph_replace(self._trace(*stand_ins)[1], stand_ins, strict=False)
        values = [jets.value_of(argument) for argument in arguments]
        density = self._evaluate(*values)[0]
        # The positions of the arguments that carry derivatives.
        active = tuple(i for i, argument in enumerate(arguments) if not xp.is_plain(argument))
        if not active:
            return density
        if active not in self._derivatives:
            self._derivatives[active] = self._differentiate(active)
        derivatives = self._derivatives[active](*values)
        count = len(active)
        second = dict(zip(_pairs(count), derivatives[count:], strict=True))
        return jets.compose(density, [arguments[i] for i in active], derivatives[:count], second)

    @cached_property
    @own_settings()
    def log_cdf(self) -> Callable[..., list[Any]] | None:
        """PyMC's log-cdf, if it has one."""
        if self.variable is None:
            return None
        try:
            log_cdf = pm.logcdf(self.variable, self._inputs[0].astype(self.variable.dtype))
        except NotImplementedError:
            return None
        return self._function([_without_checks(log_cdf)])

    def draw(self, rng: Rng, shape: Shape, arguments: Sequence[Any]) -> Any:
        """Draw from the PyMC distribution."""
        function, generators = self._sampler
        for shared in generators:
            # Unlike `spawn`, this advances the state, which is all that a copy of `rng` keeps.
            shared.set_value(np.random.default_rng(rng.integers(2**63, size=2)), borrow=True)
        return function(*(np.broadcast_to(a, shape).flatten() for a in arguments)).reshape(shape)

    @cached_property
    @own_settings()
    def _sampler(self) -> tuple[Callable[..., Any], list[Any]]:
        function = pytensor.function(
            self._inputs[1:], self.variable, mode=_INTERPRETED, on_unused_input="ignore"
        )
        return function, list(collect_default_updates([self.variable]))

    @cached_property
    def _evaluate(self) -> Callable[..., list[Any]]:
        return self._function([self._density])

    @own_settings()
    def _differentiate(self, active: tuple[int, ...]) -> Callable[..., list[Any]]:
        inputs = [self._inputs[i] for i in active]
        pairs = _pairs(len(active))
        # As in a PyMC model, unused branches are removed before they can spoil a gradient.
        density = rewrite_graph(self._density, include=("canonicalize", "stabilize"), clone=True)
        try:
            first = pytensor.grad(density.sum(), inputs, disconnected_inputs="ignore")
        except _NO_GRADIENT as error:
            raise FormulaError(
                "PyTensor cannot differentiate this family's log-density in its parameters. "
                "Write it with functions that have gradients."
            ) from error
        try:
            second = [
                pytensor.grad(first[a].sum(), inputs[b], disconnected_inputs="ignore")
                for a, b in pairs
            ]
        except _NO_GRADIENT:
            # The incomplete beta and gamma functions have only first derivatives in their shapes.
            return _with_differences(self._function(first), active)
        return self._function(first + second)

    @own_settings()
    def _function(self, outputs: list[Any]) -> Callable[..., list[Any]]:
        inlined = rewrite_graph(
            outputs, include=(), custom_rewrite=dfs_rewriter(_inline), clone=True
        )
        function = pytensor.function(
            self._inputs, inlined, mode=_INTERPRETED, on_unused_input="ignore"
        )

        def evaluate(*arguments: Any) -> list[Any]:
            arrays = np.broadcast_arrays(*arguments)
            shape = arrays[0].shape
            size = arrays[0].size
            if not size:
                return [np.empty(shape) for _ in outputs]
            results = function(*(array.astype(float).ravel() for array in arrays))
            return [np.broadcast_to(result, size).reshape(shape) for result in results]

        return evaluate


@dataclass(eq=False)
class _Traced(Distribution):
    """Takes the density from a graph, and the cdf and draws too where PyMC has them."""

    graph: Graph
    arguments: tuple[Number, ...]

    def log_density(self, y: Number) -> Number:
        return self.graph.log_density(y, *self.arguments)

    def cdf(self, y: Any) -> Any:
        if self.graph.log_cdf is None:
            return super().cdf(y)  # type: ignore[safe-super]
        return np.exp(self.graph.log_cdf(y, *self.arguments)[0])

    def draw(self, rng: Rng, shape: Shape) -> Any:
        if self.graph.variable is None:
            return super().draw(rng, shape)  # type: ignore[safe-super]
        return self.graph.draw(rng, shape, self.arguments)


@dataclass(eq=False)
class TracedContinuous(_Traced, Continuous):
    """A user's continuous distribution."""

    ends: tuple[float, float]

    @property
    def limits(self) -> tuple[float, float]:
        return self.ends


@dataclass(eq=False)
class TracedDiscrete(_Traced, Discrete):
    """A user's distribution of counts; the last argument is the number of trials, if it has one."""

    smooth = False

    def log_density(self, y: Number) -> Number:
        density = super().log_density(y)
        if "trials" in self.graph.names and xp.is_plain(density):
            return np.where(y > self.arguments[-1], -np.inf, density)
        return density

    def cdf(self, y: Any) -> Any:
        if self.graph.variable is None:
            # PyMC's probabilities add up to 1; a user's are summed to see that they do.
            in_chunks(self, lambda distribution: distribution.summed_moment(0, 0.0))
        return super().cdf(y)


@node_rewriter([CheckParameterValue])
def _check_elementwise(_: Any, node: Any) -> list[Any]:
    density, *conditions = node.inputs
    while conditions:
        condition = conditions.pop()
        if condition.owner and isinstance(condition.owner.op, All | MakeVector | ScalarFromTensor):
            conditions += condition.owner.inputs
            continue
        condition = pt.as_tensor_variable(condition)
        # A condition with an axis of its own, such as on a mixture's weights, is taken whole.
        aligned = condition.ndim == density.ndim and set(condition.type.shape) <= {None, 1}
        density = pt.switch(condition if aligned else condition.all(), density, -np.inf)
    return [density]


def _without_checks(expression: Any) -> Any:
    """Make PyMC's parameter checks give -inf at the offending elements, instead of raising."""
    return rewrite_graph(expression, include=(), custom_rewrite=dfs_rewriter(_check_elementwise))


def _pairs(count: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(count) for b in range(a, count)]


def _with_differences(
    gradient: Callable[..., list[Any]], active: tuple[int, ...]
) -> Callable[..., list[Any]]:
    """Extend a gradient function with second derivatives by central differences."""

    def evaluate(*values: Any) -> list[Any]:
        columns = []
        for i in active:
            step = _STEP * np.where(values[i] == 0, 1.0, np.abs(values[i]))
            up, down = (
                gradient(*values[:i], values[i] + change, *values[i + 1 :])
                for change in (step, -step)
            )
            columns.append(np.subtract(up, down) / (2 * step))
        return gradient(*values) + [columns[b][a] for a, b in _pairs(len(active))]

    return evaluate
