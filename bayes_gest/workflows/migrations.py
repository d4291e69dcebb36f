"""Restate a fit of an earlier file format in the present one, as the model that it was.

Each step takes a fit from one format to the next. Where a default has changed, the step writes the
old one out as an option, so that nothing else in the package knows about earlier formats.

Formats 2 and 3 only added parts, which an earlier file lacks and does not need.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.engines.panel.components import Effects
from bayes_gest.engines.panel.engine import PanelEngine
from bayes_gest.inference.records import ENERGY, Trace
from bayes_gest.models import Model, restore
from bayes_gest.models.joint_priors import record_joint_priors
from bayes_gest.models.statement import read_formula
from bayes_gest.parameters import Marginal
from bayes_gest.results.storage import FORMAT, Saved
from bayes_gest.series import Panel, Table
from bayes_gest.statespace import Engine
from bayes_gest.terms.formula_syntax import TOKEN
from bayes_gest.terms.shrunk.calls import Holidays
from bayes_gest.terms.static_design import mean_square_root
from bayes_gest.workflows.old_holidays import old_holidays
from bayes_gest.workflows.old_starts import changed_starts

type Specification = dict[str, Any]


def migrate(saved: Saved, family: Any) -> Saved:
    """Bring a saved fit up to the present format. A custom family is needed to build its model."""
    for version in range(saved.format, FORMAT):
        if version in _STEPS:
            saved = _STEPS[version](saved, family)
    return saved._replace(format=FORMAT)


def migrate_ensemble(record: dict[str, Any], version: int, table: Table) -> dict[str, Any]:
    """Do the same for the record of an ensemble."""
    if version <= 4 and "statement" in record:
        formula, *others = record["statement"]
        record = record | {"statement": [_with_old_holidays(formula, table), *others]}
    if version <= 3 and "statement" in record:
        # `auto` modelled no closed times, and tapered the upper tail of its draws.
        return record | {"closures": {}, "is_tapered": True}
    return record


def _from_format_3(saved: Saved, family: Any) -> Saved:
    specification = copy.deepcopy(saved.specification)
    # Format 3 names the parameters of the joint priors, and holds only their marginals.
    tied = specification.get("joint_priors", [])
    marginals = {name: specification["resolved_priors"].pop(name) for name in tied}
    specification["joint_priors"] = []

    def build(**options: Any) -> Model:
        stated = specification | {"options": specification["options"] | options}
        return restore(stated, saved.table, saved.reference_rows, family)

    _keep_leverage_in_the_data_units(specification)
    _keep_omars_filter(specification)
    _keep_added_holidays(specification, saved.table)
    _keep_the_starts_of_paths(specification, saved)  # The joint priors below depend on them.
    options = specification["options"]
    if specification["builder"] == "GEST":
        options["resolution"] = 0  # Rounded values were taken as exact.
    if specification["builder"] == "MarkovSSM" and options["order"]:
        options["gaps"] = "restart"  # The autoregression started again after a missing value.
    if specification["builder"] == "RegimeSSM" and (
        options["regimes"] or options["breaks"] is not None
    ):
        options["max_regimes"] = None  # it held the default, which a known number ignored
    if specification["builder"] == "RegimeSSM" and options["switching"] is None:
        unswitched = build(regimes=1, breaks=None, switching=[], max_regimes=None, rate=1.0)
        options["switching"] = _switched(saved, unswitched)
    if tied:
        specification["joint_priors"] = _joint_priors(build().engine, marginals)
    return saved._replace(specification=specification)


def _from_format_4(saved: Saved, family: Any) -> Saved:
    specification = copy.deepcopy(saved.specification)
    if saved.table.censoring is not None:
        # The states' centre and wide start, which no file holds, took the limits for values.
        specification["options"]["sized_by"] = "recorded"
    _keep_added_holidays(specification, saved.table)
    _keep_the_starts_of_paths(specification, saved)
    return _set_thinned_energies_aside(saved._replace(specification=specification))


_STEPS: dict[int, Callable[[Saved, Any], Saved]] = {3: _from_format_3, 4: _from_format_4}


def _set_thinned_energies_aside(saved: Saved) -> Saved:
    """A lengthened run kept every so many energies, which ArviZ would take for successive ones."""
    if int(saved.trace.attrs.get("thin", 1)) == 1:
        return saved

    def renamed(trace: Trace) -> Trace:
        names = ["thinned_energy" if name == ENERGY else name for name in trace.stats]
        return replace(trace, stats=dict(zip(names, trace.stats.values(), strict=True)))

    weighted = saved.weighted and replace(saved.weighted, trace=renamed(saved.weighted.trace))
    return saved._replace(trace=renamed(saved.trace), weighted=weighted)


def _keep_the_starts_of_paths(specification: Specification, saved: Saved) -> None:
    """A path by group started wholly at 0 or wholly diffuse, and never at random."""
    table = saved.table
    if not isinstance(table, Panel):
        return
    table = table.head(saved.reference_rows)
    options = specification["options"]
    stated = list(specification["resolved_priors"])
    responses = read_formula(specification["formula"], pools=True).responses

    def restated(name: str, text: str) -> str:
        formula = read_formula(text, response=name == "mu", pools=True)
        starts = changed_starts(name, formula, table, responses, stated)
        keywords = {call.name for call in formula.calls if call.text in starts}
        spans = [span for keyword in keywords for span in _calls_of(keyword, text)]
        for first, end in sorted(spans, reverse=True):
            (call,) = read_formula(text[first:end], response=False, pools=True).calls
            if call.text in starts:
                written = f"{call.text.removesuffix(')')}, start={starts[call.text]!r})"
                text = text[:first] + written + text[end:]
        return text

    specification["formula"] = restated("mu", specification["formula"])
    for name in ("sigma", "nu", "tau"):
        if isinstance(options.get(name), str):
            options[name] = restated(name, options[name])


def _keep_added_holidays(specification: Specification, table: Table) -> None:
    """Holidays that met were added. A second pass changes nothing."""
    specification["formula"] = _with_old_holidays(specification["formula"], table)
    options = specification["options"]
    for name in ("sigma", "nu", "tau", "variance_drivers", "transition"):
        if isinstance(options.get(name), str):
            options[name] = _with_old_holidays(options[name], table)
    if isinstance(drivers := options.get("variance_drivers"), list):
        options["variance_drivers"] = [_with_old_holidays(text, table) for text in drivers]


def _with_old_holidays(formula: str, table: Table) -> str:
    for start, end in reversed(list(_calls_of("holidays", formula))):
        (call,) = read_formula(formula[start:end], response=False).shrunk
        assert isinstance(call, Holidays)
        formula = formula[:start] + old_holidays(call, table) + formula[end:]
    return formula


def _keep_omars_filter(specification: Specification) -> None:
    """Plain GARCH errors had the approximate filter as their likelihood, unless told otherwise."""
    options = specification["options"]
    if specification["builder"] == "GarchSSM" and options.get("likelihood") is None:
        had_a_filter = (
            options.get("variance", "garch") == "garch"
            and options["family"] != "power_exponential"
            and not options.get("in_mean")
            and not options.get("variance_drivers")
            and "initial_variance" not in options
        )
        options["likelihood"] = "filter" if had_a_filter else "exact"
    if specification["builder"] == "RegimeSSM" and options["errors"] == "garch":
        options["likelihood"] = "filter"


def _switched(saved: Saved, one_regime: Any) -> list[str]:
    """Name the parameters that switched by default: those whose draws have an axis of regimes."""
    return [
        item.name
        for item in one_regime.engine.parameters.free
        if saved.trace.parameters[item.name].ndim > 2 + len(item.shape)
    ]


def _keep_leverage_in_the_data_units(specification: Specification) -> None:
    """Leverage read asinh(y), and not asinh(y / scale)."""
    specification["formula"] = _with_unit_leverage(specification["formula"])
    options = specification["options"]
    for name in ("sigma", "nu", "tau"):
        if isinstance(options.get(name), str):
            options[name] = _with_unit_leverage(options[name])


def _with_unit_leverage(formula: str) -> str:
    for start, end in reversed(list(_calls_of("ar", formula))):
        (call,) = read_formula(formula[start:end], response=False, pools=True).calls
        by_position = len(call.args) > 2 and call.args[2]
        if call.kwargs.get("leverage", by_position):
            stated = call.text.removesuffix(")") + ", leverage_scale=1)"
            formula = formula[:start] + stated + formula[end:]
    return formula


def _calls_of(function: str, formula: str) -> Iterator[tuple[int, int]]:
    """Yield where each call of a function starts and ends in the text of a formula."""
    tokens = [token for token in TOKEN.finditer(formula) if token.lastgroup != "space"]
    depths = np.cumsum([(token[0] == "(") - (token[0] == ")") for token in tokens])
    for place, token in enumerate(tokens[:-1]):
        if token[0] == function and tokens[place + 1][0] == "(":
            closing = np.flatnonzero(depths[place + 1 :] == depths[place])
            if len(closing):
                yield token.start(), tokens[place + 1 + closing[0]].end()


def _root_over_every_row(engine: Engine, sd: str) -> Array:
    """The prior of random slopes was centred on all the rows, those with no response too."""
    assert isinstance(engine, PanelEngine)
    components = (part for layer in engine.structure.layers for part in layer.components)
    effects = next(x for x in components if isinstance(x, Effects) and f"{x.name}_sd" == sd)
    return mean_square_root(effects.columns.matrix[effects.columns.usable])


def _joint_priors(engine: Engine, marginals: dict[str, Any]) -> list[dict[str, Any]]:
    """Make the joint priors again from the same rows, with the sizes that the file records.

    The rows fix how the coefficients are correlated. The file has no numbers for `sparse` and
    `holidays`, so a change to their defaults needs the old constants here.
    """
    parameters = engine.parameters
    records = record_joint_priors(parameters)
    for record in records:
        name = next(iter(record["members"]))
        remade = parameters[name].prior
        if isinstance(remade, Marginal):
            joint = remade.joint
            mean = joint.mean.copy()
            for member, place in record["members"].items():
                where = slice(None) if joint.is_vector else place
                mean[..., where] = marginals[member]["arguments"]["mu"]
            ratio = np.divide(marginals[name]["arguments"]["sigma"], remade.arguments["sigma"])
            scale = joint.scale * (ratio[..., 0] if joint.is_vector else ratio)
            record["fields"] |= {"mean": mean.tolist(), "scale": scale.tolist()}
        elif record["kind"] == "covariance":
            fields = record["fields"]
            sd, corr = fields["sd"], fields["corr"]
            root = _root_over_every_row(engine, sd)
            first_width = float(np.linalg.norm(np.linalg.inv(root)[0]))
            fields["root"] = root.tolist()
            fields["sd_prior"]["arguments"]["sigma"] = (
                marginals[sd]["arguments"]["sigma"][0] / first_width
            )
            fields["corr_prior"] = marginals[corr]
            record["members"] = {sd: marginals[sd], corr: marginals[corr]}
    return records
