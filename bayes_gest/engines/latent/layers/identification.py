"""What the data cannot determine."""

from collections.abc import Sequence

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain, without_flat
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import DataError
from bayes_gest.kernels.panel.chain import FLAT, WIDTH
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Observations
from bayes_gest.structure.identification import check_identified


def check_determined(
    structure: Structure, observations: Observations, parameters: Parameters
) -> None:
    """Refuse parts of a formula that do the same work, or whose start no observation shows."""
    seen = observations.observed
    for part in structure.parts.values():
        if part.is_series:
            check_identified(part.states, observations.values)
        elif part.layers:
            values = parameters.constrain(parameters.start())[0]
            _check_layers(part, values, seen, list(parameters.fixed))


def _only_flat(layer: Layer, chain: LayerChain, size: float) -> LayerChain:
    """Return a layer's chain with only the shocks of its diffuse start, in units of ``size``."""
    loading = np.zeros(chain.loading.shape)
    loading[layer.kind[layer.is_first], :, : len(layer.diffuse)] = layer.wide / size
    layout = chain.layout.copy()
    layout[:, WIDTH] = layout[:, FLAT]
    return chain._replace(loading=loading, layout=layout)


def _have_overlap(solver: Solver) -> bool:
    """Tell whether some mix of the layers' flat starts has no effect, but for rounding."""
    if not solver.others:
        return False
    nothing = solver.last._replace(
        loading=np.zeros(solver.last.loading.shape), layout=without_flat(solver.last.layout)
    )
    alone = Solver([*solver.others, nothing], np.where(solver.seen, solver.noise, np.nan))
    lengths = np.sqrt(np.diag(alone.hessian))
    return bool(np.linalg.eigvalsh(solver.hessian / np.outer(lengths, lengths))[0] < 1e-11)


def _listed(texts: Sequence[str]) -> str:
    return " and ".join(f"`{text}`" for text in dict.fromkeys(texts))


def _check_layers(part: Layered, values: Values, seen: Array, stated: Sequence[str]) -> None:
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
            if not seen[layer.levels.codes == determined.argmin()].any():
                raise DataError(
                    f"There is no usable observation in {unit}, and each path of {_listed(texts)} "
                    "has a start of its own, with no population to draw one from. Add a shared "
                    "term like it, give it start='random', or drop those rows."
                )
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
        if _have_overlap(solver):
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
