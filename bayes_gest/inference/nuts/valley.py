"""Follow the curved valley along which one term takes another's place.

An autoregression is noise if its coefficient is near 0, and a random walk if it is near 1. The data
then fix only the sum of two variances, so the posterior is a thin arc, and the coefficient narrows
as its term's share grows. The sampler moves instead in the log ratio of the two standard
deviations, and in each other coordinate's distance from its mode given that ratio.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from bayes_gest.arrays import Array, Hold, Tensor, keep, namespace
from bayes_gest.inference.optimise import Mode, Objective, longest_steps, maximise_locally
from bayes_gest.parameters import Parameters
from bayes_gest.parameters.change_of_variables import Shift
from bayes_gest.parameters.domains import log_sigmoid

_STEP = 0.5
_RATIOS = np.arange(-4.0, 3.1, _STEP)
"""The log ratios at which a valley's floor is found. Beyond them one variance is negligible."""

_LARGEST_DROP = 6.0
"""A valley ends where its log mass has fallen by this much."""

_FEWEST_SECTIONS = 6
"""A valley that spans fewer ratios is nearly straight."""

_LEAST_RATIO_SD = 0.1
"""A valley is also nearly straight if the pilot's log ratio has a lower sd than this."""


class _Course(NamedTuple):
    """A valley's cross-sections, by their index in `_RATIOS`. Each lacks the term's coordinate."""

    term: int
    rival: int
    sections: dict[int, Mode]

    def sd(self, values: Array) -> float:
        """Return the posterior sd of something that has a value at each of `_RATIOS`."""
        masses = softmax([section.log_mass for section in self.sections.values()])
        return float(np.sqrt(np.cov(values[list(self.sections)], aweights=masses, ddof=0)))

    @property
    def slenderness(self) -> float:
        """How widely the term's share of the variance ranges, against the valley's width."""
        heaviest = max(self.sections.values(), key=lambda section: section.log_mass)
        width = np.linalg.norm(heaviest.basis[self.rival - (self.rival > self.term)])
        return self.sd(expit(2 * _RATIOS)) / float(width)


class Valleys(Shift):
    """Straightens the most slender valley between some ``pairs`` of standard deviations.

    A pair is the indices of a term's logarithm and its rival's. Their total may then form a second
    valley with a third. The coordinates marked as ``narrowing`` are scaled to each cross-section.
    """

    def __init__(
        self, parameters: Parameters, pairs: Sequence[tuple[int, int]], narrowing: Array
    ) -> None:
        self._pairs = pairs
        self._narrowing = narrowing
        self._longest = longest_steps(parameters)
        self._valleys = [_Valley(f"valley {k}", parameters.size) for k in range(len(pairs[:2]))]
        self.data = {k: v for valley in self._valleys for k, v in valley.data.items()}
        self.marks = np.zeros(parameters.size, bool)
        """The unconstrained parameters whose offsets have a new meaning."""

    def follow(self, mode: Mode, objective: Objective) -> Mode | None:
        """Trace the valleys. If any bends, return the mode with a basis for the new offsets."""
        pairs = self._pairs
        current = mode
        for valley in self._valleys:
            courses = [_trace(*pair, current, objective, self._longest) for pair in pairs]
            courses = [course for course in courses if len(course.sections) >= _FEWEST_SECTIONS]
            if not courses:
                break
            course = max(courses, key=lambda candidate: candidate.slenderness)
            self.marks[[course.term, course.rival]] = True
            current, objective = valley.fit(
                course, current, objective, self._narrowing & ~self.marks
            )
            pairs = [(i, course.rival) for i in np.unique(pairs) if not self.marks[i]]
        return mode._replace(basis=current.basis) if self.marks.any() else None

    def apply(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the change to x and the log Jacobian, given x's offsets from the pilot's mode."""
        moved = offsets
        jacobian = 0.0
        for valley in reversed(self._valleys):
            moved, valley_jacobian = valley.move(moved, hold)
            jacobian = jacobian + valley_jacobian
        return moved - offsets, jacobian


class _Valley:
    """The term's offset moves the log ratio, and its rival's moves the log of their total."""

    def __init__(self, name: str, size: int) -> None:
        # Unit vectors for the pair, if there is one; the pilot's log ratio; and the changes in
        # each coordinate's mode and log sd from one ratio to the next.
        steps = len(_RATIOS) - 1, size
        shapes = {"pair": (2, size), "ratio": (1,), "floors": steps, "widths": steps}
        self.data = {f"{name} {what}": np.zeros(shape) for what, shape in shapes.items()}

    def fit(
        self, course: _Course, mode: Mode, objective: Objective, narrowing: Array
    ) -> tuple[Mode, Objective]:
        """Follow a course, and return the mode and the log density in the new coordinates."""
        term, rival, sections = course
        pair, ratio, floors, widths = self.data.values()
        pair[[0, 1], [term, rival]] = 1.0
        ratio[:] = mode.x[term] - mode.x[rival]

        def changes(values: list[Array]) -> Array:
            return np.insert(np.diff(values, axis=0), term, 0.0, axis=1)

        rows = list(sections)[:-1]
        found = sections.values()
        floors[rows] = changes([section.x for section in found])
        floors[:, term] = floors[:, rival]
        widths[rows] = changes([np.log(np.linalg.norm(section.basis, axis=1)) for section in found])
        widths *= narrowing
        nearest = sections[min(sections, key=lambda k: abs(_RATIOS[k] - ratio[0]))]
        basis = np.insert(np.insert(nearest.basis, term, 0.0, axis=0), term, 0.0, axis=1)
        basis[term, term] = np.hypot(course.sd(_RATIOS), _STEP)
        centre = mode.x - _split_variance(ratio[0], pair)
        nudges = np.vstack([np.zeros(len(centre)), 1e-6 * basis.T])

        def with_gradient(x: Array) -> tuple[float, Array]:
            moved, jacobians = self.move(x - centre + nudges, keep)
            value, slopes = objective.along(mode.x + moved[0], (moved[1:] - moved[0]).T)
            slopes = slopes + jacobians[1:] - jacobians[0]
            return value + jacobians[0], np.linalg.solve(nudges[1:], slopes)

        straight = Objective(lambda x: with_gradient(x)[0], with_gradient)
        return mode._replace(x=centre, basis=basis), straight

    def move(self, offsets: Tensor, hold: Hold) -> tuple[Tensor, Tensor]:
        """Map offsets along the valley to plain ones, and return the log Jacobian too."""
        pair, ratio, floors, widths = (hold(*item) for item in self.data.items())
        step, total = ((offsets * pair[i]).sum(axis=-1) for i in range(2))
        arc = _split_variance(ratio[0] + step, pair) - _split_variance(ratio[0], pair)
        passed = (_smooth_steps(ratio[0] + step) - _smooth_steps(ratio[0]))[..., None]
        floor, stretch = ((passed * changes).sum(axis=-2) for changes in (floors, widths))
        change = arc + (total - step)[..., None] * pair[0] + floor
        return change + namespace(offsets).exp(stretch) * offsets, stretch.sum(axis=-1)


def _trace(term: int, rival: int, mode: Mode, objective: Objective, longest: Array) -> _Course:
    """Maximise at each ratio in turn, outwards from the pilot's, while the valley has mass."""
    units = np.eye(len(mode.x))
    ratio = mode.x[term] - mode.x[rival]
    if np.linalg.norm(mode.basis[term] - mode.basis[rival]) < _LEAST_RATIO_SD:
        return _Course(term, rival, {})
    pair = units[[term, rival]]
    rest = np.delete(units, term, axis=1)
    across = rest + np.outer(pair[0], rest[rival])

    def section(k: int, near: Mode) -> Mode:
        def with_gradient(x: Array) -> tuple[float, Array]:
            return objective.along(_split_variance(_RATIOS[k], pair) + across @ x, across)

        restricted = Objective(lambda x: with_gradient(x)[0], with_gradient)
        return maximise_locally(
            restricted, near.x, near.basis, tolerance=1e-2, longest=longest @ rest, rounds=3
        )

    root = np.linalg.qr(np.linalg.solve(mode.basis, across), mode="r")
    pilot = mode._replace(
        x=(mode.x - _split_variance(ratio, pair)) @ rest, basis=np.linalg.inv(root)
    )
    first = int(np.abs(_RATIOS - ratio).argmin())
    found = {first: section(first, pilot)}
    for direction in (range(first + 1, len(_RATIOS)), range(first - 1, -1, -1)):
        for k in direction:
            latest = section(k, found[k - direction.step])
            if not np.isfinite(latest.log_mass):
                break
            found[k] = latest
            if latest.log_mass < max(other.log_mass for other in found.values()) - _LARGEST_DROP:
                break
    return _Course(term, rival, dict(sorted(found.items())))


def _split_variance(ratio: Tensor, pair: Tensor) -> Tensor:
    """Return the logs of two standard deviations whose squares sum to 1, at the pair's indices."""
    rival = 0.5 * log_sigmoid(-2 * ratio)
    return (rival + ratio)[..., None] * pair[0] + rival[..., None] * pair[1]


def _smooth_steps(ratio: Tensor) -> Tensor:
    """Return a smooth step of height 1 for each gap between `_RATIOS`. Together they are a ramp."""
    middles = _RATIOS[:-1] + _STEP / 2
    return 0.5 * namespace(ratio).tanh((ratio[..., None] - middles) * (1.25 / _STEP))
