"""What a panel's data cannot determine, and how far its approximations are out."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import take
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.engines.latent.structure import PanelStructure
from bayes_gest.engines.panel.laplace import PanelConditional
from bayes_gest.engines.panel.particles import particles_of
from bayes_gest.engines.panel.predictive import PanelFilter, cost
from bayes_gest.errors import DataError, NumericalError
from bayes_gest.filtering.accuracy import in_words, spaced, tolerance
from bayes_gest.filtering.correction import Correction, find_correction

# Seconds of counted work, and not of the clock, so that a choice does not depend on the machine.
_SCORING_SECONDS = 10.0
_MOST_SECONDS = 1.0
_FEWEST_DRAWS = 100


def _only_flat(layer: Layer, chain: LayerChain, size: float) -> LayerChain:
    """Return a layer's chain with only the shocks of its diffuse start, in units of ``size``."""
    loading = np.zeros(chain.loading.shape)
    loading[layer.kind[layer.is_first], :, : len(layer.diffuse)] = layer.wide / size
    return chain._replace(loading=loading)


def _listed(texts: Sequence[str]) -> str:
    return " and ".join(f"`{text}`" for text in dict.fromkeys(texts))


def check_identified(part: Layered, values: Values, seen: Array, stated: Sequence[str]) -> None:
    """Refuse diffuse starts, coefficients and variances that the observations cannot tell apart."""
    chains = part.chains(values, flat=True)
    noise = np.where(seen, 1.0, np.nan)
    flat = [
        (layer, _only_flat(layer, chain, float(part.predictor.scale.size[0])))
        for layer, chain in zip(part.layers, chains, strict=True)
        if layer.diffuse
    ]
    starting = [
        component.text for layer, _ in flat for component in layer.components if component.diffuse
    ]
    for layer, chain in flat:
        determined = np.bincount(
            layer.levels.codes[Solver([chain], noise).diffuse_rows], minlength=len(layer.firsts)
        )
        if (determined < len(layer.diffuse)).any():
            unit = layer.name_of(int(determined.argmin()))
            texts = [component.text for component in layer.components if component.diffuse]
            raise DataError(
                f"The observations of {unit} cannot determine the "
                f"start of {_listed(texts)}: they are too few, the terms overlap, or part of a "
                "season is never observed. Use more data or fewer terms."
            )
    design = part.predictor.design
    rng = np.random.default_rng(0)
    names = np.array(design.names)[~design.redundant].tolist()
    columns = design.matrix[:, ~design.redundant]
    probes = {}
    for layer, chain in zip(part.layers, chains, strict=True):
        for component, place in zip(layer.components, layer.places, strict=True):
            if not (
                component.diffuse
                or component.moves
                or {item.name for item in component.parameters()} <= set(stated)
            ):
                alone = chain._replace(
                    design=chain.design * np.isin(np.arange(layer.size), np.r_[place])
                )
                probes[component.text] = alone.signals(rng.standard_normal((layer.count, 1)))
    columns = np.hstack([columns, *probes.values()]) * seen[:, None]
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    unexplained = columns
    if flat:
        solver = Solver([chain for _, chain in flat], noise)
        sizes = np.sqrt(np.diag(solver.hessian).clip(1e-300))
        if len(sizes) and (
            sizes.min() < 1e-6 or np.linalg.cond(solver.hessian / np.outer(sizes, sizes)) > 1e11
        ):
            raise DataError(
                f"The starts of {_listed(starting)} cannot be told apart. Drop or simplify one."
            )
        unexplained = solver.precision_times(columns) if columns.size else columns
    for count, name in enumerate([*names, *probes]):
        earlier = unexplained[:, : min(count, len(names))]
        slopes = np.linalg.lstsq(earlier, unexplained[:, count])[0]
        if np.linalg.norm(unexplained[:, count] - earlier @ slopes) < 1e-9:
            others = [k for k, slope in zip(names, slopes, strict=False) if abs(slope) > 1e-6][:4]
            if np.linalg.norm(columns[:, count] - columns[:, : len(slopes)] @ slopes) > 1e-9:
                others += starting
            message = (
                f"`{name}` cannot be told apart from {_listed(others)}, which can take all of its "
                "effect. Drop one of them."
            )
            if any(layer.by for layer, _ in flat):
                message += (
                    " Beside (1 | g), a path by g starts at 0, and leaves room for such effects."
                )
            raise DataError(message)


class FilterChoice(NamedTuple):
    """Whether to filter exactly, how many draws can be scored, and what error is left."""

    exact: bool
    most_draws: int
    correction: Correction


def _densities(structure: PanelStructure, draws: Draws, *, exact: bool) -> Array:
    return PanelFilter(structure, draws, exact=exact).log_density()


def choose_filter(structure: PanelStructure, draws: Draws) -> FilterChoice:
    """Check the two approximations of the filter: independent groups, and Gaussian states."""
    allowed = tolerance(len(structure.response.rows))
    correction = Correction()
    quick_seconds = cost(structure, exact=False)[0]
    exact_seconds = cost(structure, exact=True)[0]
    exact = exact_seconds < max(3 * quick_seconds, _SCORING_SECONDS / 2000)
    if not exact and exact_seconds < 10 * _MOST_SECONDS:
        few = spaced(draws, 3)
        gaps = _densities(structure, few, exact=True) - _densities(structure, few, exact=False)
        is_close = np.abs(gaps.sum(axis=1)).mean() < 0.5 * allowed
        exact = not is_close and exact_seconds < _MOST_SECONDS
        if not (is_close or exact):
            correction = Correction(gaps.mean(axis=0))
    if not structure.is_gaussian:
        correction = _correct_gaussian_states(structure, draws, correction, exact=exact)
    seconds = exact_seconds if exact else quick_seconds
    most_draws = max(int(_SCORING_SECONDS / seconds), _FEWEST_DRAWS)
    return FilterChoice(exact, most_draws, correction)


def _correct_gaussian_states(
    structure: PanelStructure, draws: Draws, so_far: Correction, *, exact: bool
) -> Correction:
    """Screen the filter by importance sampling, and unless that clears it, turn to particles."""
    rows = len(structure.response.rows)
    draw = {k: v for k, v in spaced(draws, 1).items() if not k.endswith("starting values")}
    filtered = PanelFilter(structure, draw, exact=exact, wider=1.0).totals().sum()
    conditional = PanelConditional(structure, take(draw, 0), flat=False)
    try:
        sampled, standard_error = conditional.importance(conditional.matched()[0])
    except NumericalError:
        sampled = np.nan
        standard_error = np.inf
    if standard_error < 0.3 and abs(filtered - sampled) < 0.5 * tolerance(rows):
        return so_far
    particles = particles_of(structure)
    if particles is not None:
        densities = partial(_densities, structure, exact=exact)
        correction = find_correction(particles, densities, draws, ~np.isnan(structure.response.y))
        if correction.is_precise or correction.problem:
            return correction
    error = filtered - sampled
    # An estimate that rests on a few draws is too low, and so can only show that another is lower.
    if standard_error > 0.5 and structure.units is None:
        error = min(error, 0.0)
    if not abs(error) > tolerance(rows) + 3 * standard_error:
        return so_far
    size = in_words(np.array([error]), rows).replace(" times", " observations")
    return so_far._replace(
        problem="The filter behind the one-step densities keeps the states Gaussian, and against "
        f"importance sampling it is {size}. The panel is too large for a particle filter to "
        "correct that, so do not rank models on a smaller difference."
    )
