"""The test of a theory's variances, on sample variances whose distribution is known exactly."""

import numpy as np
import pytest
from scipy import stats

from koopjax._results.verdict import AGREES, DISAGREES, FALSE_ALARM, UNDECIDED, judge, variance_error


def outcomes(factor, samples, repeats=2000, elements=16):
    """Verdicts on a theory that is `factor` times the truth, from exact normal sample variances."""
    variances = np.random.default_rng(0).chisquare(samples - 1, (repeats, elements)) / (samples - 1)
    error = variance_error(np.full(elements, 3.0), samples)
    everything = np.ones(elements, bool)
    return [judge(np.full(elements, factor), row, error, 0.1, str, everything).outcome for row in variances]


@pytest.mark.parametrize("samples", [10, 300, 100_000])
@pytest.mark.parametrize("factor", [0.9, 1, 1.1])
def test_a_theory_within_tolerance_is_seldom_rejected(factor, samples):
    found = outcomes(factor, samples)
    assert found.count(DISAGREES) <= stats.binom.isf(1e-4, len(found), FALSE_ALARM)


def test_it_decides_once_there_are_enough_samples():
    assert set(outcomes(1, 20_000, 200)) == {AGREES}
    assert set(outcomes(1.3, 20_000, 200)) == {DISAGREES}
    assert AGREES not in outcomes(1.101, 20_000)
    assert outcomes(1, 1000, 200).count(UNDECIDED) > 190


def test_the_standard_error_follows_the_fourth_moment():
    draws = np.random.default_rng(0).laplace(size=(2000, 4000))
    spread = draws.var(axis=0, ddof=1).std() / 2
    assert variance_error(np.array(6.0), 2000) == pytest.approx(spread, rel=4 / np.sqrt(2 * 4000))


def test_the_worst_element_is_the_farthest_in_ratio():
    theory = np.array([[1.0, 1.6], [0.5, 9.0]])
    compared = np.array([[True, True], [True, False]])
    verdict = judge(theory, np.ones((2, 2)), np.full((2, 2), 0.01), 0.1, "{}{}".format, compared)
    assert (verdict.worst, verdict.lowest, verdict.highest, verdict.compared) == ("10", 0.5, 1.6, 3)
