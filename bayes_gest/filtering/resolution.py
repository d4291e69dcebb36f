"""How finely the mixture filter works, and the ladder of Gaussian sums from coarse to fine."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bayes_gest.filtering.quadrature import Quadrature
from bayes_gest.structure.response import Response

_GRADED = 32


class Resolution(NamedTuple):
    """The default is one Gaussian. The first five fields are for independent series."""

    split: Mapping[str, float] = {}
    """The predictors along which the states are split, each with a window's share of its sd."""
    depth: float = 0.0
    """How far below the largest a component's log weight may be, if no surprise is coming."""
    memory: float = 0.0
    """The share of the extra depth for a surprise that is needed one step earlier."""
    most: int = 1
    """The most windows along one predictor."""
    graded: int = 0
    """The nodes of the rule for a sharp likelihood."""
    correlated: bool = True
    """Whether units keep the correlation that the past of a shared path leaves between them."""
    nodes: int = 0
    """If not 0, each unit's one effect is integrated on a grid of so many points."""

    def quadrature(self, response: Response, names: Sequence[str], *, is_lone: bool) -> Quadrature:
        """Return the rule that integrates a row over these predictors.

        One Gaussian has a quick rule if it ``is_lone``, as that of a single series is: finer sums
        always check it there. Elsewhere it may be all that can be afforded.
        """
        k = len(names)
        few = 5 if k == 2 else 3
        if self.split:
            widths = [self.split.get(name, 1.0) for name in names]
            counts = [3 if width < 0.75 else few for width in widths[:-1]]
            counts.append(5 if widths[-1] < 0.75 else 7)
            return Quadrature(response, counts, self.graded)
        if not is_lone:
            return Quadrature(response, [few] * (k - 1) + [15], _GRADED)
        if k == 1:
            return Quadrature(response, [13])
        return Quadrature(response, [7 if name in ("mu", "sigma") else few for name in names])


# The fineness of the windows, and the rest of each resolution, for one predictor and for two.
_ONE = (
    (0.35, Resolution({}, 11, 0.95, 300, 32)),
    (0.18, Resolution({}, 13, 0.97, 800, 40)),
    (0.09, Resolution({}, 15, 0.98, 1600, 48)),
    (0.045, Resolution({}, 17, 0.99, 3200, 64)),
)
_TWO = (
    (0.5, Resolution({}, 9, 0.9, 150, 24)),
    (0.32, Resolution({}, 10, 0.94, 250, 32)),
    (0.2, Resolution({}, 11, 0.96, 400, 40)),
)


def ladder(names: Sequence[str]) -> list[Resolution]:
    """List the Gaussian sums for these predictors, coarsest first. At most two are split."""
    rungs = _ONE if len(names) == 1 else _TWO
    sums = [rung._replace(split=dict.fromkeys(names[-2:], fineness)) for fineness, rung in rungs]
    if len(names) > 1 and "mu" in names:  # Given its scale, a mean is often nearly Gaussian.
        sums.insert(0, Resolution({names[-2]: 0.25}, 11, 0.9, 250, 24))
    return sums
