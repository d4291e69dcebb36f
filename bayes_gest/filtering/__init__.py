"""Approximate filters, for the scores, residuals and filtered states that have no closed form.

`mixture` is the deterministic filter, and `particles` the random one that checks it. `checks` leads
from a cheap filter to a finer one and on to particles. A model supplies only its steps: see `model`
for Gaussian states under any family, and `particles.ParticleSteps` for any other.
"""
