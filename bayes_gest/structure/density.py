"""A model's one log density: what `fit` samples, and what `build` hands to PyMC.

    log p(parameters, latent variables, y)
        = log p(parameters) + log p(latent variables | parameters) + sum_t log p(y[t] | both, y[:t])

An engine states it once, as a `JointDensity`. `sample_by_nuts` makes the compiled target of that
value, and `pymc_model.to_pymc` the PyMC model. Whatever can be integrated out exactly, such as the
states of a linear Gaussian model, is inside the response's density and is no variable.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.inference.nuts import Posterior, Sites, sample_static
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.parameters import Parameters
from bayes_gest.structure.observations import Observations


class Normals(NamedTuple):
    """Whitened states: a vector that is nearly standard normal in the posterior."""

    name: str
    size: int
    potential: str
    """The key of `Expanded.log_priors` that holds their whole log prior. Several may share one."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return (self.size,)


class Distributed(NamedTuple):
    """A latent variable with one of PyMC's distributions."""

    name: str
    distribution: str
    arguments: Callable[[Values], Sequence[Tensor]]
    """The distribution's arguments, from the parameters and the earlier variables."""
    shape: tuple[int, ...]
    dims: tuple[str, ...] | None = None


class CustomDistributed(NamedTuple):
    """A latent array with one density of its own, given one whole number such as a count."""

    name: str
    template: Array
    """Gives the shape and the type, and by default the starting value."""
    parent: Callable[[Values], Tensor]
    """That number, from the earlier variables."""
    log_density: Callable[[Tensor, Tensor], Tensor]
    """Of the array and the number."""
    draw: Callable[[Array, Rng], Array]
    start: Callable[[Tensor], Tensor] | None = None
    dims: tuple[str, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self.template.shape


type LatentVariable = Normals | Distributed | CustomDistributed


class Expanded(NamedTuple):
    """What the latent variables stand for, at one value of them and of the parameters."""

    given: Values
    """Everything that the response's density and its draws read, by name."""
    log_priors: Mapping[str, Tensor] = {}
    """The factors of the prior that no variable's distribution has, by their names in PyMC."""


class LatentVariables(ABC):
    """The unknowns that are sampled beside the parameters, and their change of variables.

    Whitened states are shaped by ``sites``, which a pilot fit matches to the data. Any sites give
    the same posterior, but a draw of the variables means nothing without the sites that it had.
    """

    stand_for_parameters = False
    """Whether `expand` gives the free parameters too, so that they are no variables themselves."""

    @property
    @abstractmethod
    def variables(self) -> Sequence[LatentVariable]:
        """The variables, each after those that its distribution reads."""

    @abstractmethod
    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        """Change the variables, by name, into what the response depends on."""

    def shown(self, given: Values) -> Mapping[str, Tensor]:
        """Return the graphs that PyMC records: paths, (n,) or (n, p), or parameters."""
        return {}

    def stored(self, values: Values, variables: Values, sites: Sites) -> dict[str, Array]:
        """Turn one draw into the arrays that a fit keeps, which do not depend on the sites."""
        return dict(variables)

    @property
    def coords(self) -> Mapping[str, Any]:
        """The labels of any dimension that neither the data nor a parameter has."""
        return {}

    def no_sites(self) -> Sites:
        """Return the sites of no data, which give the non-centred states."""
        return {}

    def match_sites(self, values: Values) -> Sites:
        """Return sites that make the `Normals` nearly standard here, or raise `NumericalError`."""
        return {}


class NothingLatent(LatentVariables):
    """The response depends on the parameters alone."""

    @property
    def variables(self) -> Sequence[LatentVariable]:
        return ()

    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        return Expanded(values)


@dataclass(frozen=True, eq=False)
class JointDensity:
    """The density of the parameters, the latent variables and the responses."""

    observations: Observations
    parameters: Parameters
    response: Callable[[Values, Tensor, Hold], Tensor]
    """The log density (n,) of responses (n, p) at `Expanded.given`; 0 where nothing is observed."""
    draw: Callable[[Values, Rng], Array]
    """New responses (n, p), at the same values as arrays."""
    latent: LatentVariables = NothingLatent()  # noqa: RUF009
    total: Callable[[Values, Hold], Tensor] | None = None
    """The sum of ``response`` at the data, up to a constant, where that has a quicker route."""
    prepared: Callable[[Draws], Draws] = dict
    """Builds for many draws at once what each would otherwise build for itself."""
    pilot: Callable[[], Sites] | None = None
    """Finds the sites of the PyMC model, if those of the pilot fit of NUTS will not do."""
    offer: Callable[[Any], object] | None = None
    """Leaves on the finished PyMC model what a step method will look for there."""

    def log_likelihood(self, given: Values, hold: Hold = keep) -> Tensor:
        """Return the log density of the data."""
        if self.total is not None:
            return self.total(given, hold)
        return self.response(given, hold("", self.observations.values), hold).sum()

    def log_joint(
        self, values: Values, variables: Values, sites: Sites, hold: Hold = keep
    ) -> Tensor:
        """Return the log density, less that of the parameters and of the distributed variables."""
        given, log_priors = self.latent.expand(values, variables, sites, hold)
        return sum(log_priors.values(), self.log_likelihood(given, hold))

    @property
    def normals(self) -> list[Normals]:
        """The whitened states among the latent variables."""
        return [variable for variable in self.latent.variables if isinstance(variable, Normals)]

    def settle_sites(self) -> Sites:
        """Run the pilot fit, if there are states to whiten, and return its sites."""
        if self.pilot is not None:
            return self.pilot()
        return nuts_posterior(self).sites if self.normals else {}


class NormalsInOneVector:
    """A density whose latent variables are all `Normals`, laid end to end as NUTS moves them."""

    def __init__(self, density: JointDensity) -> None:
        if len(density.normals) != len(density.latent.variables):
            raise TypeError("NUTS moves no latent variables but whitened states.")
        self._density = density
        self._names = [variable.name for variable in density.normals]
        self._ends = np.cumsum([0, *(variable.size for variable in density.normals)])
        self.size = int(self._ends[-1])

    def _split(self, z: Tensor, hold: Hold) -> dict[str, Tensor]:
        if len(self._names) == 1:
            return {self._names[0]: z}
        # The ends are held, so that a series of another length has the same graph.
        ends = [hold("", end) for end in self._ends]
        return {name: z[ends[i] : ends[i + 1]] for i, name in enumerate(self._names)}

    def no_sites(self) -> Sites:
        """Return the sites of no data."""
        return self._density.latent.no_sites()

    def match_sites(self, values: Values) -> Sites:
        """Return sites that make z nearly standard normal at these values."""
        return self._density.latent.match_sites(values)

    def log_joint(self, values: Values, z: Tensor, sites: Sites, hold: Hold) -> Tensor:
        """Return the graph of log p(y, z | parameters), up to a constant."""
        return self._density.log_joint(values, self._split(z, hold), sites, hold)

    def latent(self, values: Values, z: Array, sites: Sites) -> dict[str, Array]:
        """Turn one draw of z into the arrays that a fit keeps."""
        return self._density.latent.stored(values, self._split(z, keep), sites)


def nuts_posterior(density: JointDensity) -> Posterior:
    """Compile the density for NUTS, and run its pilot fit."""
    if not density.latent.variables:
        return Posterior(density.parameters, _of_parameters(density))
    whitening = NormalsInOneVector(density)
    return Posterior(density.parameters, whitening=whitening, prepared=density.prepared)


def sample_by_nuts(density: JointDensity, sampling: Sampling) -> Trace:
    """Draw from the posterior."""
    if not density.latent.variables:
        return sample_static(density.parameters, _of_parameters(density), sampling)
    return nuts_posterior(density).sample(sampling)


def _of_parameters(density: JointDensity) -> Callable[[Values, Hold], Tensor]:
    return lambda values, hold: density.log_joint(values, {}, {}, hold)
