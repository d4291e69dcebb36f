"""The missing values as latent variables of the joint density, before the response's own.

    u = centre + root z

The root is a band of the Cholesky factor of u's covariance at the pilot's values, so a run of
missing values is whitened as a whole. Any centre and root give the exact posterior.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep
from bayes_gest.engines.imputing.covariates import Covariates
from bayes_gest.engines.imputing.integral import Integral
from bayes_gest.engines.imputing.probes import Anchor
from bayes_gest.inference.nuts import Sites
from bayes_gest.structure.density import Expanded, LatentVariable, LatentVariables, Normals

_NORMALS = "imputed_z"
_POTENTIAL = "imputed_density"
_CENTRE = "imputed centre"
_ROOT = "imputed root"
_NARROWEST = 4
_WIDEST = 32


def _longest_run(covariates: Covariates) -> int:
    """Count the most missing values that follow each other in one series."""
    longest = 0
    for covariate in covariates.each:
        rows = covariate.unknown
        is_new = np.diff(covariate.table.steps[rows], prepend=-2) != 1
        longest = max(longest, int(np.bincount(is_new.cumsum(), minlength=1).max()))
    return longest


class ImputedVariables(LatentVariables):
    """The normals of u, and then the latent variables of the ``response``, which are given u."""

    def __init__(self, response: LatentVariables, integral: Integral) -> None:
        self._response = response
        self._integral = integral
        self._covariates = covariates = integral.covariates
        width = min(np.clip(_longest_run(covariates), _NARROWEST, _WIDEST), covariates.size)
        self._band = np.arange(covariates.size)[:, None] - np.arange(width)
        self._anchor: Anchor | None = None

    @property
    def variables(self) -> Sequence[LatentVariable]:
        size = self._covariates.size
        return [*([Normals(_NORMALS, size, _POTENTIAL)] if size else []), *self._response.variables]

    @property
    def coords(self) -> Mapping[str, Any]:
        return self._response.coords

    def _sites(self, centre: Array, factor: Array) -> Sites:
        if not self._covariates.size:
            return {}
        root = np.take_along_axis(factor, self._band.clip(0), axis=1) * (self._band >= 0)
        return {_CENTRE: centre, _ROOT: root}

    def no_sites(self) -> Sites:
        covariates = self._covariates
        sds = covariates.by_covariate([c.part.predictor.scale.size[0] for c in covariates.each])
        return {**self._response.no_sites(), **self._sites(covariates.typical, np.diag(sds))}

    def match_sites(self, values: Values) -> Sites:
        u = self._covariates.typical
        sites: Sites = {}
        if self._covariates.size:
            # The pilot comes back as its values move, so one step of Newton's method will do.
            integral = self._integral
            prior = self._covariates.prior(values)
            anchor = self._anchor or integral.anchor_at(prior.mean, prior.sds())
            posterior = integral.posterior(values, prior, anchor)
            self._anchor = integral.stepped(prior, anchor, posterior)
            u = self._anchor.centre
            sites = self._sites(u, np.linalg.cholesky(posterior.covariance()))
        if not self._response.variables:
            return sites
        return {**self._response.match_sites(self._given(values, u, keep)), **sites}

    def _u(self, variables: Values, sites: Sites, hold: Hold) -> Tensor:
        if not self._covariates.size:
            return self._covariates.typical
        normals = variables[_NORMALS][hold("", self._band.clip(0))]
        return hold(_CENTRE, sites[_CENTRE]) + (hold(_ROOT, sites[_ROOT]) * normals).sum(axis=1)

    def _given(self, values: Values, u: Tensor, hold: Hold) -> Values:
        """Return the response's parameters, and the imputed values."""
        parameters = {name: values[name] for name in self._integral.engine.parameters}
        return parameters | self._covariates.imputed(u, hold)

    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        covariates = self._covariates
        completed = covariates.completed(self._u(variables, sites, hold), hold)
        imputed: dict[str, Tensor] = {}
        log_density: Tensor = 0.0
        for covariate, column in zip(covariates.each, completed, strict=True):
            log_density = log_density + covariate.graph({**values, **imputed}, column, hold)
            imputed |= covariate.imputed(column, hold)
        parameters = {name: values[name] for name in self._integral.engine.parameters}
        given, log_priors = self._response.expand(parameters | imputed, variables, sites, hold)
        return Expanded({**given, **imputed}, {**log_priors, _POTENTIAL: log_density})

    def shown(self, given: Values) -> Mapping[str, Tensor]:
        paths = dict(self._response.shown(given))
        for covariate in self._covariates.each:
            if len(covariate.missing):
                column = pt.as_tensor(covariate.table.completed(covariate.column))
                paths[covariate.part.name] = column[covariate.missing].set(given[covariate.key])
        return paths

    def stored(self, values: Values, variables: Values, sites: Sites) -> dict[str, Array]:
        given = self._given(values, self._u(variables, sites, keep), keep)
        imputed = {c.key: given[c.key] for c in self._covariates.each if len(c.missing)}
        return imputed | self._response.stored(given, variables, sites)
