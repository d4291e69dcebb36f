"""What optimisers and samplers are given, and what they return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayes_gest.arrays import Array, Draws, Tensor, Values

MOST_KEPT = 4_000_000_000
"""The numbers that a sample may hold: 16 GB in single precision."""

ENERGY = "energy"
"""The one sample statistic that follows a chain's transitions, and not the draws that are kept."""


class Likelihood(NamedTuple):
    """A log-likelihood, as a function of one value of every parameter.

    ``evaluate`` may return NaN or minus infinity. ``graph`` is the same for PyTensor, if it can
    be differentiated, and may also be given a `Hold`.
    """

    evaluate: Callable[[Values], float]
    graph: Callable[..., Tensor] | None = None
    rough: "Likelihood | None" = None
    """A cheaper likelihood, whose maximum is a good place to start."""
    advice: str = "Check the fixed values, simplify the model, or use `fit()`."
    """What to try when there is no maximum."""
    many: Callable[[Draws], Array] | None = None
    """``evaluate`` for each of some draws, if that is quicker than a loop."""
    cost: float = 1e4
    """Roughly the microseconds that one evaluation takes, which limits a search's starts."""
    exact: bool = True
    """If not, it may rise without limit where the approximation fails."""
    tolerance: float = 1e-10
    """The gain that is left when an optimiser stops: more, if the likelihood is not smooth on so
    fine a scale."""
    noise: float = 0.0
    """How rough it is, in nats, if too rough for fine differences."""
    check: "Callable[[Values | None], Verdict] | None" = None
    """Judges an approximation at some values. It is given None if no maximum was found."""
    method: str | None = None
    """The name of the approximation, if a `check` chooses it."""
    terms: Callable[[Values], Array] | None = None
    """Each time's part of ``evaluate``, which spares a costly one most of its Hessian."""
    refined: "Callable[[Values], Verdict] | None" = None
    """Gives the most exact ``value`` at one point, where `check` judges only a maximum's place."""


class Verdict(NamedTuple):
    """What a likelihood's check finds. The default is that it passes."""

    finer: Likelihood | None = None
    """The likelihood to go on to."""
    error: float = 0.0
    """The Monte Carlo standard error."""
    problem: str | None = None
    """Sentences for a warning, if it fails and there is nothing finer."""
    value: float | None = None
    """A more exact log-likelihood at those values, if the check found one on its way."""
    refusal: str | None = None
    """Sentences for an error, if the ``value`` holds but a maximum found there would not."""


AUTO = "auto"
"""The method that starts from the cheapest approximation, and goes on until one passes."""


class Maximum(NamedTuple):
    """An optimiser's output."""

    values: Mapping[str, Array]
    """Every parameter, fixed ones too."""
    log_likelihood: float
    method: str
    errors: Mapping[str, Array]
    """Standard errors of the free parameters; NaN for one on the edge of its range."""
    intervals: Mapping[str, Array]
    """Their 95% intervals, with a leading axis of 2."""
    covariance: Array | None = None
    """That of the unconstrained parameters; 0 along an edge or a flat direction."""
    monte_carlo_error: float = 0.0
    smoothed: tuple[dict[str, Array], dict[str, Array]] | None = None
    """The smoothed paths and their errors, from an estimator that smooths in its own way."""
    edf: float | None = None
    """Likewise for the effective degrees of freedom."""
    is_automatic: bool = False
    """Whether checks chose the ``method``, so that other data may need another."""


class Sampling(NamedTuple):
    """How to sample. ``tune`` and ``target_accept`` are None for the sampler's own choice."""

    draws: int
    tune: int | None
    chains: int
    cores: int
    seed: int
    progressbar: bool
    target_accept: float | None = None
    thin: int = 1
    """How many times longer to run than ``draws`` needs, keeping evenly spaced draws."""

    @property
    def length(self) -> int:
        """The draws in a chain before thinning."""
        return self.draws * self.thin

    def check_room(self, width: int) -> None:
        """Refuse a sample that is too large to keep, with ``width`` numbers in each draw."""
        if (total := self.chains * self.draws * width) > MOST_KEPT:
            raise ValueError(
                f"{self.chains:,} chains of {self.draws:,} draws, each with {width:,} parameters "
                f"and states, are {total:,} numbers, and the limit is {MOST_KEPT:,}. Lower `draws`."
            )

    def thinned(self, arrays: Mapping[str, Array]) -> dict[str, Array]:
        """Thin (chain, draw) arrays. A flag is kept raised if it was for any draw left out.

        ArviZ reads neighbouring energies as one transition, so they are a stretch of the chain.
        """
        kept = {}
        for name, values in arrays.items():
            if values.dtype == bool:
                kept[name] = values.reshape(len(values), -1, self.thin).any(axis=2)
            elif name == ENERGY and self.thin > 1:
                kept[name] = np.stack([_typical_stretch(chain, self.draws) for chain in values])
            else:
                kept[name] = values[:, :: self.thin]
        return kept


def _typical_stretch(energy: Array, length: int) -> Array:
    """Return the successive energies whose BFMI is nearest to that of the whole chain."""
    if length < 2:
        return energy[:length]
    stretches = sliding_window_view(energy, length)[:: max(length // 10, 1)]
    with np.errstate(all="ignore"):
        gaps = np.abs(_bfmi(stretches) - _bfmi(energy))
    return np.array(stretches[np.argmin(np.nan_to_num(gaps, nan=np.inf))])


def _bfmi(energy: Array) -> Array:
    """Return the Bayesian fraction of missing information along the last axis."""
    return np.asarray((np.diff(energy) ** 2).mean(axis=-1) / energy.var(axis=-1, ddof=1))


@dataclass(frozen=True, eq=False)
class Trace:
    """A sampler's output. Every array starts with the axes (chain, draw)."""

    parameters: Mapping[str, Array]
    """The free parameters."""
    stats: Mapping[str, Array]
    """Named as ArviZ names them: ``diverging``, ``energy``, ``lp`` and so on."""
    latent: Mapping[str, Array] = field(default_factory=dict)
    """What else the engine needs in its ``draws``, in a form that no sampler setting affects."""
    attrs: Mapping[str, str | float] = field(default_factory=dict)


def latent_type(count: int) -> type:
    """Choose single precision for many latent numbers: they are most of a fit's memory."""
    return np.float32 if count > 2**24 else np.float64
