"""Many like parameters, such as a block of coefficients, as one array.

Each keeps its name and its value. But a graph then has a few nodes for them all, so that the time
to compile it does not grow with their number.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import MANY, Array, Hold, Tensor, namespace, unstack_last
from bayes_gest.parameters.domains import Domain, Interval, Shape
from bayes_gest.parameters.parameter import Parameter
from bayes_gest.priors import Prior


class Run(NamedTuple):
    """One parameter, or several in a row whose ``shape`` and ``domain`` gain a first axis."""

    names: tuple[str, ...]
    shape: Shape
    domain: Domain
    place: slice
    """Where it lies among the unconstrained parameters."""

    def constrain(self, unconstrained: Tensor, values: dict[str, Tensor], hold: Hold) -> Tensor:
        """Add to ``values`` those that its own part maps to, and return the log Jacobian."""
        value, jacobian = self.domain.constrain(unconstrained, self.shape, values, hold)
        if len(self.names) == 1:
            values[self.names[0]] = value
            return jacobian
        if len(self.shape) > 1:
            value = namespace(value).moveaxis(value, -len(self.shape), -1)
        values.update(unstack_last(value, self.names))
        return jacobian


def _likeness(item: Parameter, domain: Domain) -> Hashable:
    """Return what parameters must share to be one array."""
    if type(domain) is not Interval:
        return item.name
    return item.shape, item.switches, domain.sides()


def find_runs(
    free: Sequence[Parameter], domains: Mapping[str, Domain], slices: Mapping[str, slice]
) -> list[Run]:
    """Cover the free parameters with runs, in order."""
    runs = []
    for _, group in groupby(free, lambda item: _likeness(item, domains[item.name])):
        items = list(group)
        if len(items) < MANY:
            runs += [Run((p.name,), p.shape, domains[p.name], slices[p.name]) for p in items]
            continue
        names = tuple(item.name for item in items)
        shape = items[0].shape
        lower, upper = (
            np.array([np.broadcast_to(getattr(domains[name], end), shape) for name in names])
            for end in ("lower", "upper")
        )
        place = slice(slices[names[0]].start, slices[names[-1]].stop)
        runs.append(Run(names, (len(names), *shape), Interval(lower, upper), place))
    return runs


def group_priors(
    priors: Mapping[str, Prior], items: Mapping[str, Parameter]
) -> dict[tuple[str, ...], Prior]:
    """Join many independent priors of one distribution, with their names along a last axis."""
    alike: dict[Hashable, list[str]] = {}
    for name, prior in priors.items():
        key = _likeness(items[name], items[name].domain), prior.distribution, *prior.arguments
        alike.setdefault(key, []).append(name)
    groups = {names[0]: tuple(names) for names in alike.values() if len(names) >= MANY}
    grouped = {name for names in groups.values() for name in names}
    result = {}
    for name, prior in priors.items():
        if names := groups.get(name):
            arguments = {
                key: _side_by_side((priors[k].arguments[key] for k in names), items[name].shape)
                for key in prior.arguments
            }
            result[names] = Prior(prior.distribution, **arguments)
        elif name not in grouped:
            result[name,] = prior
    return result


def _side_by_side(arguments: Iterable[Tensor], shape: Shape) -> Array:
    return np.stack([np.broadcast_to(argument, shape) for argument in arguments], axis=-1)
