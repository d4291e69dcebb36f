"""A spline's constants are whitened apart from the moving states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from bayes_gest.arrays import evaluate
from bayes_gest.families.algebra import as_tensor
from bayes_gest.structure.split import SplitStates, can_split
from bayes_gest.structure.whitened import WhitenedStates


@pytest.mark.parametrize(
    "terms",
    [
        "rw() + spline(x)",
        "spline(x) + trend() + w",
        "ar(1) + spline(x)",
        "spline(x) + spline(w, name='b')",
    ],
)
def test_at_the_pilots_values_the_map_is_as_exact_as_the_joint_one(terms):
    """If the sites are the likelihood, z is standard normal, and what is left is the evidence."""
    rng, n = np.random.default_rng(0), 40
    data = {name: rng.normal(size=n) + np.arange(n) / 20 for name in "yxw"}
    engine = bg.GEST(f"y ~ {terms}", data, family="logistic").engine
    states, values = engine.parts["mu"], engine.parameters.constrain(engine.parameters.start())[0]
    assert can_split(states)
    weight, shift = rng.uniform(0.5, 4, (n, 1, 1)), rng.normal(size=(n, 1))
    evidences = []
    for part in WhitenedStates(states), SplitStates(states):
        sites = part.settled(values, part.sites(weight, shift))
        for z in rng.normal(size=(3, part.size)):
            predictor, log_prior, latent = part.draw(values, z, sites)
            likelihood = (shift * predictor - 0.5 * weight[:, 0] * predictor**2).sum()
            evidences.append(log_prior + likelihood + 0.5 * z @ z)
            path = states.paths(values, part.path(values | {part.key: latent}))["mu"]
            assert_allclose(path, predictor, atol=1e-8)
    assert_allclose(evidences, evidences[0], atol=1e-7)
    if terms.startswith("rw") or "spline(w" in terms:
        assert_allclose(evaluate(part.graph(values, as_tensor(z), sites)[0]), predictor)
