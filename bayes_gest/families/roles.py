"""What a parameter does, which settles its link, range, starting value and default prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_gest.families.links import POSITIVE, REAL, UNIT, Link
from bayes_gest.families.sample import ResponseValues

type Statistic = Callable[[ResponseValues], float]
type PriorRule = Callable[[float, ResponseValues], tuple[str, dict[str, float]]]


@dataclass(frozen=True)
class Role:
    """One parameter of a family."""

    meaning: str
    link: str
    bounds: tuple[float, float]
    start: Statistic
    prior: PriorRule
    """From the starting value and the sample, a PyMC distribution's name and arguments."""
    relative_size: float = 1.0
    """A large but plausible change on a scale without units: log, logit."""
    size: Statistic | None = None
    """The same on the natural scale, where it is not relative to the starting value."""
    is_fixed: bool = False
    """Whether it stays at its starting value, unless the user gives another value or a prior."""

    def bounds_under(self, link: Link) -> tuple[float, float]:
        """Return the part of the range that this link can reach."""
        return max(self.bounds[0], link.range[0]), min(self.bounds[1], link.range[1])

    def start_under(self, link: Link, sample: ResponseValues) -> float:
        """Return a starting value that this link can reach."""
        value = float(self.start(sample))
        lower, upper = self.bounds_under(link)
        if lower < value < upper and np.isfinite(link.forward(value)):
            return value
        if np.isfinite(upper):
            return (lower + upper) / 2
        return max(lower, 0.0) + (self.size(sample) if self.size else 1.0)

    def size_under(self, link: Link, sample: ResponseValues) -> float:
        """Return a large but plausible change on this link's scale."""
        if link.slope is None:
            return self.relative_size
        value = self.start_under(link, sample)
        distance_to_bound = min(value - self.bounds[0], self.bounds[1] - value)
        change = self.size(sample) if self.size else self.relative_size * distance_to_bound
        return float(change * link.slope(value))

    def on(self, part: Callable[[ResponseValues], ResponseValues]) -> "Role":
        """Return this role, with its start, prior and size computed from a part of the sample."""
        size = self.size
        return replace(
            self,
            start=lambda sample: self.start(part(sample)),
            prior=lambda start, sample: self.prior(start, part(sample)),
            size=None if size is None else lambda sample: size(part(sample)),
        )


def _statistic(start: Statistic | float) -> Statistic:
    return start if callable(start) else lambda _: start


def fixed(role: Role) -> Role:
    """Return the role of a setting, which is not estimated."""
    return replace(role, is_fixed=True)


def location(meaning: str, start: Statistic, size: Statistic) -> Role:
    """Return the role of a position on the real line."""

    def prior(start: float, sample: ResponseValues) -> tuple[str, dict[str, float]]:
        return "Normal", {"mu": start, "sigma": 5 * size(sample)}

    return Role(meaning, "identity", REAL, _statistic(start), prior, size=size)


def magnitude(meaning: str, start: Statistic | float, width: float = 2.0) -> Role:
    """Return the role of a positive number known to within a factor of about exp(width)."""

    def prior(start: float, _: ResponseValues) -> tuple[str, dict[str, float]]:
        return "LogNormal", {"mu": float(np.log(start)), "sigma": width}

    return Role(meaning, "log", POSITIVE, _statistic(start), prior, min(width, 1.0))


def scale(meaning: str, start: Statistic | float, least: float = 0.0) -> Role:
    """Return the role of a scale.

    The prior is flat near zero, since moving states may explain nearly all of the variation from
    which `start` is computed. Its own scale is at least `least`.
    """

    def prior(start: float, _: ResponseValues) -> tuple[str, dict[str, float]]:
        return "HalfNormal", {"sigma": max(2 * start, least)}

    return Role(meaning, "log", POSITIVE, _statistic(start), prior)


def shape(meaning: str, start: float, width: float = 0.5) -> Role:
    """Return the role of a positive number without units that sets skewness or tails."""
    return replace(magnitude(meaning, start, width), relative_size=0.5)


def signed_shape(meaning: str, start: float = 0.0, width: float = 1.0) -> Role:
    """Return the role of a real number without units that sets skewness or tails."""

    def prior(start: float, _: ResponseValues) -> tuple[str, dict[str, float]]:
        return "Normal", {"mu": start, "sigma": width}

    return Role(meaning, "identity", REAL, _statistic(start), prior, 0.5, lambda _: width / 2)


def probability(meaning: str, start: Statistic | float, beta: float = 1.0) -> Role:
    """Return the role of a number between 0 and 1, with a Beta(1, beta) prior."""
    arguments = {"alpha": 1.0, "beta": beta}
    return Role(meaning, "logit", UNIT, _statistic(start), lambda *_: ("Beta", arguments))


def degrees(meaning: str = "degrees of freedom", above: int = 0) -> Role:
    """Return the role of degrees of freedom, with the prior of Juarez and Steel (2010)."""
    link = f"logshiftto{above}" if above else "log"
    prior = "Gamma", {"alpha": 2.0, "beta": 0.1}
    return Role(meaning, link, (float(above), np.inf), lambda _: 10.0, lambda *_: prior, 0.5)
