"""A `JointDensity` as a PyMC model, on which PyMC's own functions work."""

from collections.abc import Sequence
from urllib.parse import quote

import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Tensor, Values, keep
from bayes_gest.structure.density import (
    CustomDistributed,
    Distributed,
    JointDensity,
    LatentVariable,
    Normals,
)
from bayes_gest.structure.observed import new_model, observe, row_labels

SITE_PREFIX = "site::"
"""Begins the name of each site among the model's data, and so in ``idata.constant_data``."""


def to_pymc(density: JointDensity) -> pm.Model:
    """Make the model: the parameters, the latent variables, what they show, and the response."""
    latent = density.latent
    parameters = density.parameters
    sites = density.settle_sites()
    with new_model(density.observations, {**parameters.coords, **latent.coords}) as model:
        values = dict(parameters.fixed) if latent.stand_for_parameters else parameters.variables()
        variables: dict[str, Tensor] = {}
        for variable in latent.variables:
            variables[variable.name] = _add_variable(variable, values | variables)
        given, log_priors = latent.expand(values, variables, sites, keep)
        for name, log_prior in log_priors.items():
            pm.Potential(name, log_prior - _standard_part(name, density.normals, variables))
        for name, graph in latent.shown(given).items():
            pm.Deterministic(name, graph, dims=_dims(density, name, graph))
        observe(
            density.observations,
            given,
            lambda inputs, y: density.response(inputs, y, keep),
            density.draw,
        )
        # The graph has the sites as constants. These copies go with the draws, to explain them.
        for name, site in sites.items():
            pm.Data(SITE_PREFIX + quote(name), site)
    if density.offer is not None:
        density.offer(model)
    return model


def _add_variable(variable: LatentVariable, earlier: Values) -> Tensor:
    if isinstance(variable, Normals):
        return pm.Normal(variable.name, shape=variable.size)
    if isinstance(variable, Distributed):
        distribution = getattr(pm, variable.distribution)
        arguments = variable.arguments(earlier)
        return distribution(variable.name, *arguments, shape=variable.shape, dims=variable.dims)
    return _add_custom(variable, pt.as_tensor(variable.parent(earlier)))


def _add_custom(variable: CustomDistributed, parent: Tensor) -> Tensor:
    template = variable.template
    core = ",".join("ij"[: template.ndim])

    def log_density(value: Tensor, _: Tensor, parent: Tensor) -> Tensor:
        return variable.log_density(pt.specify_shape(value, template.shape), parent)

    def start(_: Tensor, size: Tensor, template: Tensor, parent: Tensor) -> Tensor:
        return template if variable.start is None else variable.start(parent)

    return pm.CustomDist(
        variable.name,
        template,
        parent,
        logp=log_density,
        random=lambda _, parent, rng, size: variable.draw(parent, rng),
        support_point=start,
        signature=f"({core}),()->({core})",
        dtype=template.dtype.name,
        dims=variable.dims,
    )


def _standard_part(potential: str, normals: Sequence[Normals], variables: Values) -> Tensor:
    """Return the part of a potential that its standard normal variables already contribute."""
    squares = [(variables[z.name] ** 2).sum() for z in normals if z.potential == potential]
    return -0.5 * sum(squares)


def _dims(density: JointDensity, name: str, graph: Tensor) -> tuple[str, ...] | None:
    """Return the dimensions of a parameter that the latent variables stand for, or of a path."""
    if density.latent.stand_for_parameters and name in density.parameters:
        return density.parameters[name].dims or None
    dim, _ = row_labels(density.observations)
    return (dim, *density.observations.series)[: graph.ndim]
