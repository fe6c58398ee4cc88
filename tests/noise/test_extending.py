"""A new filter, sigma rule or estimator is one function and one entry in a table."""

import numpy as np

from koopjax._noise.estimation.selection import Estimate
from koopjax._noise.from_record import ESTIMATORS
from koopjax._noise.sensors import resolve_noise
from koopjax._noise.specification.datasheet import SIGMA_RULES, StatedErrors, parse_number
from koopjax._noise.specification.filters import FILTER_RULES, filter_of_taps


def moving_mean(record, channels, argument):
    return [filter_of_taps(channels, np.ones(int(argument)))]


def uniform_within(option, channels, entry):
    limit = parse_number(option, entry.removeprefix("within:"), entry)
    return StatedErrors(limit / np.sqrt(3), ("A limit is taken as that of a uniform error.",))


def plain_deviation(selection, argument):
    return Estimate(selection.record.values[:, selection.channels].std(axis=0), ("All of it is noise.",), ())


def test_a_new_filter_is_allowed_for_by_the_estimate_of_sigma(make, monkeypatch):
    monkeypatch.setitem(FILTER_RULES, "mean", moving_mean)
    white = np.random.default_rng(0).normal(size=(4001, 2))
    values = np.column_stack([(white[1:, 0] + white[:-1, 0]) / np.sqrt(2), white[1:, 1]])
    noise = resolve_noise(make(values), None, noise_filter="x0=mean:2")
    np.testing.assert_allclose(noise.taps, [[0.5**0.5, 0.5**0.5], [1, 0]])
    np.testing.assert_allclose(noise.sigma, 1, rtol=4 / np.sqrt(4000))


def test_a_new_rule_and_a_new_estimator_mix_with_the_other_forms(make, monkeypatch):
    monkeypatch.setitem(SIGMA_RULES, "within", uniform_within)
    monkeypatch.setitem(ESTIMATORS, "deviation", plain_deviation)
    record = make(np.random.default_rng(0).normal(size=(50, 3)))
    noise = resolve_noise(record, "x0=within:3,x1=deviation,*=0.5", offset="within:6")
    np.testing.assert_allclose(noise.sigma, [np.sqrt(3), record.values[:, 1].std(), 0.5])
    np.testing.assert_allclose(noise.offset, 2 * np.sqrt(3))
    assert resolve_noise(record, "within:3").method == "within"
