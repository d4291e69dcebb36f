"""The ladder of checks, on made-up filters whose errors are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_gest.filtering.checks import Run, check
from bayes_gest.filtering.correction import Correction, Particles, proven_error

ROWS = np.ones(4, bool)


def off_by(name, errors, seconds=0.001, **options):
    """Make a run of three draws, with these errors at each row."""
    return Run(name, np.zeros((3, 4)) + errors, seconds, **options)


def checked(runs, by_particles=None, **options):
    """Check some runs. Particles may be asked only if their answer is given."""

    def measure(resolution, densities):
        assert by_particles is not None
        return by_particles

    return check(runs, ROWS, lambda *_: np.zeros((1, 4)), measure, **options)


def test_no_run_is_made_after_two_agree():
    runs = iter([off_by("a", 1.0), off_by("b", 0.05), off_by("c", 0.0), off_by("d", 0.0)])
    choice = checked(runs)
    assert (choice.resolution, choice.correction, choice.problem) == ("b", None, None)
    assert [run.resolution for run in runs] == ["d"]


def test_errors_that_cancel_are_no_agreement():
    runs = [off_by("a", [2.0, 0.0, 0.0, -2.0]), off_by("b", 0.0), off_by("c", 0.0)]
    assert checked(runs).resolution == "b"


def test_a_run_that_cannot_confirm_is_passed_over():
    runs = [off_by("a", 1.0), off_by("b", 1.0, confirms=False), off_by("c", 0.0, error=0.0)]
    assert checked(runs).resolution == "c"


def test_a_slow_run_gives_way_only_to_one_whose_error_is_steady():
    slow = off_by("slow", 0.0, seconds=1.0, error=0.0)
    choice = checked([off_by("quick", 0.5), slow], quick_seconds=0.1)
    assert choice.resolution == "quick"
    assert_allclose(choice.correction, -0.5)
    unsteady = off_by("quick", np.array([[0.0], [0.5], [1.0]]))
    assert checked([unsteady, slow], quick_seconds=0.1).resolution == "slow"
    forced = checked([unsteady, slow], Correction(), most_seconds=0.1)
    assert forced.resolution == "quick"
    assert "may be out by" in forced.problem


def test_particles_decide_where_refining_cannot():
    runs = [off_by("a", 3.0), off_by("b", 1.0)]
    assert "about 8 nats" in checked(runs, Correction()).problem
    choice = checked(runs, Correction(np.full(4, -1.0), is_precise=True))
    assert (choice.resolution, choice.problem) == ("b", None)
    assert_allclose(choice.terms, 0.0)
    with pytest.raises(AssertionError):
        checked([off_by("a", 0.0), off_by("b", 0.0, leaves_doubt=True)])


def test_noisy_particles_prove_only_that_a_filter_is_too_low():
    def error(total, totals):
        particles = Particles(lambda *_: np.array(totals * 2)[:, None], 1e-4)
        return proven_error(total, particles, {}, np.ones(1, bool))

    steady = [-0.1, 0.0, 0.1]
    noisy = [-20.0, -10.0, 0.0]
    assert error(0.9, steady) == error(20.0, noisy) == 0
    assert error(2.0, steady) == pytest.approx(2.0, abs=0.01)
    assert error(-20.0, noisy) == pytest.approx(-20 + np.log(3), abs=0.01)
