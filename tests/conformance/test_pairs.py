"""Each pair of features is in a case, or else every builder refuses it with a reason."""

import inspect

import pytest

import bayes_gest as bg
from tests.conformance import table
from tests.conformance.cases import CASES, each_case
from tests.conformance.features import FEATURES
from tests.conformance.pairs import all_pairs, completions, pairs_in, refusal

COVERED = pairs_in(case.features for case in CASES)
RERUN = "Run `python -m tests.conformance.pairs`."


@each_case()
@pytest.mark.filterwarnings("error::bayes_gest.BayesGestWarning")
def test_a_case_is_stated_with_no_warning(case):
    assert case.model().engine.scored.any()


def test_a_pair_that_no_case_has_is_refused():
    stated = [
        names
        for pair in all_pairs()
        if pair not in COVERED
        for names in completions(pair)
        if refusal(names) is None
    ]
    assert not stated, RERUN


def test_the_manual_shows_the_pairs_that_work():
    assert table.PAGE.read_text(encoding="utf-8") == table.current_page(COVERED), RERUN


def test_every_builder_is_a_feature():
    builders = [name for name in bg.__all__ if hasattr(getattr(bg, name), "fit_class")]
    assert builders
    assert set(builders) <= set(FEATURES)


def test_another_builders_keyword_is_refused_with_the_builders_that_take_it():
    nile = bg.datasets.load("nile")
    with pytest.raises(bg.FormulaError, match="GarchSSM does not take `trials`.* for .*GEST"):
        bg.GarchSSM("flow ~ 1", nile, trials="n")
    with pytest.raises(TypeError, match="wieghts"):
        bg.GarchSSM("flow ~ 1", nile, wieghts="w")
    assert "asymmetric" in inspect.signature(bg.GarchSSM).parameters


def test_a_subclass_may_pass_its_keywords_on():
    class Level(bg.GaussianSSM):
        def __init__(self, data, **options):
            super().__init__("flow ~ rw()", data, **options)

    assert Level(bg.datasets.load("nile"), priors={"sigma": 100.0}).priors["sigma"] == 100
