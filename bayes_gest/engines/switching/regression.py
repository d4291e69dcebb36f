"""A switching regression in any family. Given the regimes, it has no states."""

from bayes_gest.arrays import Array, Draws, Rng, Tensor, Values
from bayes_gest.draws import count_draws
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.switching.engine import SwitchingEngine
from bayes_gest.engines.switching.forward import EmitRow
from bayes_gest.processes.switching.layout import Timeline
from bayes_gest.structure import OneStep, Paths, States
from bayes_gest.structure.identification import refuse_constant


class SwitchingRegression(SwitchingEngine, FamilyEngine):
    """Its arrays have the rows last, after any axes of draws and of regimes."""

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        self.family = self.response.family

    def describe_given_path(self) -> list[str]:
        family = self.family
        link = family.links["mu"].name
        left_side = "mu" if link == "identity" else f"{link}(mu)"
        return [
            f"{self.observations.names[0]} ~ {family.name}({', '.join(family.parameters)})",
            f"{left_side} = {self.mu.predictor.describe()}",
            *self.observations.describe_censoring(),
        ]

    def check_estimable(self) -> None:
        super().check_estimable()
        if "sigma" in self.parameters.slices and not self.family.discrete:
            refuse_constant(self.observations)

    def linked_shapes(self, values: Values | Timeline) -> dict[str, Tensor]:
        """Return the distribution parameters other than mu, on their link scales."""
        links = self.family.links
        return {name: link.forward(values[name]) for name, link in links.items() if name != "mu"}

    def offsets_of(self, regime_values: Draws) -> Array:
        """Return the predictor of mu (S, n) under S sets of one regime's values."""
        count = count_draws(regime_values)
        return self.mu.predictor.offsets(regime_values, count, slice(None))[..., 0]

    def one_step_given(self, natural: Paths) -> OneStep:
        """Return the distributions (..., n, 1) under some values of the family's parameters."""
        return self._independent(natural)

    def emitter(self, rng: Rng, memory: Array | None = None) -> EmitRow:
        shapes = [name for name in self.family.parameters if name != "mu"]

        def emit(step: int, current: Draws, mu: Array) -> tuple[Array, Paths]:
            natural = {"mu": self.family.links["mu"].inverse(mu)}
            natural |= {name: current[name][:, None] for name in shapes}
            row = self.steps.row[step]
            return self._draw(natural, slice(row, row + 1), mu.shape, rng)[:, 0], natural

        return emit
