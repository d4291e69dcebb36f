"""Draws at any rows of a panel: each layer's states are bridged from the fitted steps."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.draws import count_draws
from bayes_gest.engines.latent.bridge import Bridge
from bayes_gest.engines.latent.layer_paths import LayerDrawer, refuse_new_starts
from bayes_gest.engines.latent.layers.components import Component, Effects, Factors, Path
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.structure.prediction.drawer import AtAnchors, RowDrawer, fixed_columns, fixed_slopes
from bayes_gest.terms.imputed import imputed_key


def _reads_covariates(component: Component) -> bool:
    if isinstance(component, Effects):
        return bool(component.columns.expressions)
    return isinstance(component, Path) and hasattr(component.term, "x")


class LayerRows(RowDrawer):
    """``longer`` has the ``drawer``'s rows among others. ``fill`` adds new series' parameters."""

    def __init__(
        self, drawer: LayerDrawer, longer: Structure, fill: Callable[[Draws, Rng], Draws]
    ) -> None:
        refuse_new_starts(longer, drawer.structure)
        self._drawer = drawer
        self._longer = longer
        self._fill = fill
        self._bridges = {
            name: list(map(Bridge, drawer.structure.parts[name].layers, part.layers))
            for name, part in longer.dynamic.items()
        }
        self._designs = {
            component: np.nan_to_num(component.design(longer.table))
            for layer in longer.layers
            for component in layer.components
        }
        self.usable = np.ones(longer.n, bool)
        states = sum(len(layer.unit) * layer.size for layer in longer.layers)
        by_row = sum(len(part.coefficients) for part in longer.parts.values() if part.pooled)
        by_row += sum(x.size for x in self._designs if _reads_covariates(x))
        widest = max((layer.size for layer in longer.layers if layer.moves), default=0)
        self.width = (states + longer.n * (by_row + widest)) // 4 + longer.n

    def columns(self, table: Table) -> dict[str, list[Array]]:
        return {
            name: [
                fixed_columns(part.predictor, table),
                *(np.nan_to_num(x.design(table)) for x in part.components if _reads_covariates(x)),
            ]
            for name, part in self._longer.parts.items()
        }

    def draw(self, fitted: Draws, draws: Draws, anchors: Array, rng: Rng) -> AtAnchors:
        longer = self._longer
        if longer.layers:
            fitted = self._drawer.with_shocks(fitted, rng)
        fitted = self._fill(fitted, rng)
        imputed = [imputed_key(column) for column in longer.table.imputed_columns]
        draws = {**fitted, **{key: draws[key] for key in imputed if key in draws}}
        count = count_draws(draws)
        series = longer.groups.codes[anchors]
        signals, states = self._signals_and_states(fitted, anchors, rng)

        def by_series(name: str) -> Array:
            values = draws[name]
            return np.asarray(values[:, None] if values.ndim == 1 else values[:, series])

        predictors = {}
        slopes = {}
        for name, part in longer.parts.items():
            predictor = part.offsets(draws, anchors) + signals.get(name, np.zeros((count, 1)))  # type: ignore[arg-type]
            predictors[name] = predictor[..., None]
            coefficients = [by_series(x)[..., None] for x in part.predictor.coefficients]
            slopes[name] = [fixed_slopes(coefficients, count, 1)]
            slopes[name] += [states[x][..., None] for x in part.components if x in states]
        paths = {
            name: np.broadcast_to(by_series(name), (count, len(anchors)))
            for name in longer.response.family.parameters
            if name not in longer.parts
        }
        return AtAnchors(draws, paths, predictors, slopes)

    def _signals_and_states(
        self, draws: Draws, anchors: Array, rng: Rng
    ) -> tuple[dict[str, Array], dict[Component, Array]]:
        """Return each predictor's signal (S, A), and the states (S, 1 or A, k) that are slopes."""
        longer = self._longer
        series = longer.groups.codes[anchors]
        by_layer = defaultdict[Layer, list[Array]](list)
        for batch in self._drawer.posterior(draws, rng) if longer.layers else ():
            for name, part in longer.dynamic.items():
                given = zip(
                    self._bridges[name], batch.chains[name], batch.shocks[name], strict=True
                )
                for layer, (bridge, chain, shocks) in zip(part.layers, given, strict=True):
                    by_layer[layer].append(bridge.states(batch.values, chain, shocks, rng))

        signals = dict.fromkeys(longer.dynamic, np.zeros((1, len(anchors))))
        slopes = {}
        for layer, batches in by_layer.items():
            states = np.concatenate([batch.transpose(2, 0, 1) for batch in batches])
            for component, place in zip(layer.components, layer.places, strict=True):
                design = self._designs[component][anchors]
                if _is_common(layer, component):
                    at_rows = states[:, :1, place]
                    signal = at_rows[:, 0] @ design.T
                else:
                    at_rows = states[..., place].take(layer.step[anchors], axis=1)
                    if isinstance(component, Factors):
                        design = draws[f"{component.term.name}_loading"][:, series]
                    signal = np.einsum("...k,...k->...", at_rows, design)
                signals[layer.name] = signals[layer.name] + signal
                if _reads_covariates(component):
                    slopes[component] = at_rows
        return signals, slopes


def _is_common(layer: Layer, component: Component) -> bool:
    """Tell whether every row has the same states of a component."""
    return not component.moves and len(layer.firsts) == 1
