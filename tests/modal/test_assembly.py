"""Ranking, verdicts and wording, from fits whose oscillations the test states itself."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from modal.ringdowns import wave

import koopjax
from koopjax._io.record import unnamed
from koopjax._modal.assembly import assemble
from koopjax._modal.model_fit import Change, Episode, LocalEstimate, ModelFit, Oscillation
from koopjax._report.figures.timeline import timeline
from koopjax._results.modes_text import worth_showing

DT = 0.1
RECORD = replace(unnamed(np.random.default_rng(0).standard_normal((6000, 2)), DT), units=("kV", "kV"))


def pole(frequency, damping, error):
    """The exponent, and a covariance that gives the damping about this standard error."""
    exponent = 2 * np.pi * frequency * DT * (1j - damping / np.sqrt(1 - damping**2))
    return exponent, np.eye(2) * (error * abs(exponent)) ** 2


def oscillation(frequency, damping, power=0.3, **fields):
    exponent, covariance = pole(frequency, damping, 0.005)
    phasor = np.sqrt(power) * np.array([1, -0.5 + 0j])
    errors = {"amplitude_error": 0.01 * np.abs(phasor), "shape_error": np.full(2, 0.01)}
    mean_square = np.abs(phasor) ** 2 / 2
    return Oscillation(
        exponent=exponent,
        covariance=covariance,
        phasor=phasor,
        mean_square=mean_square,
        onset=0,
        **errors,
        **fields,
    )


def stretch(start, end, damping, error=0.005):
    return LocalEstimate(start, end, *pole(0.4, damping, error))


def result(*oscillations):
    ones = np.ones(2)
    by_channel = {"spread": ones, "fitted": RECORD.values, "sigma": ones, "misfit": ones}
    unused = {"decays": (), "spectrum": np.zeros((0, 3)), "poles_by_order": [], "delays": 1, "rank": 2}
    fit = ModelFit(model="stochastic", oscillations=oscillations, **by_channel, **unused)
    return assemble(RECORD, fit, 0.95, min_damping=0.03).result


@pytest.mark.parametrize("flags", [("fragile",), ("noise",), ("fragile", "unresolved")])
def test_a_mode_with_much_of_the_energy_leads_whatever_its_doubts(flags):
    found = result(
        oscillation(0.9, 0.1, 0.04),
        oscillation(0.4, 0.02, 0.9, flags=flags),
        oscillation(2, 0.01, 0.05, flags=flags),
    )
    np.testing.assert_allclose(found.frequency, [0.4, 0.9, 2])
    assert worth_showing(found) == [0, 1] and found.verdicts == ("undecided", "above", "undecided")
    assert ", ".join(flags) in found.describe()


@pytest.mark.parametrize(
    ("worst", "error", "is_clear", "verdict"),
    [
        (0.01, 0.005, True, "below"),
        (0.01, 0.005, False, "undecided"),
        (0.04, 0.01, True, "undecided"),
        (0.05, 0.005, True, "above"),
    ],
)
def test_a_mode_that_changes_is_judged_by_its_worst_stretch(worst, error, is_clear, verdict):
    change = Change(200, stretch(400, 600, 0.08), stretch(200, 400, worst, error), is_clear=is_clear)
    found = result(oscillation(0.4, 0.07, change=change, flags=("changing",) * is_clear))
    assert found.verdicts == (verdict,) and np.isfinite(found.change_time[0]) == is_clear
    np.testing.assert_allclose([found.recent_damping[0], found.worst_damping[0]], [0.08, worst])
    assert "from 200 s to 400 s" in found.describe()


def test_growth_leads_and_is_said_in_the_first_line():
    late = stretch(580, 600, -0.03)
    growing = oscillation(0.4, 0.05, 0.02, flags=("changing", "growing"), change=Change(580, late, late))
    found = result(oscillation(0.9, 0.04), growing)
    assert found.verdicts == ("below", "above")
    first_line = "The mode at 0.4 Hz is growing, since about 580 s: its recent damping is -3.00 ± 0.98%."
    assert str(found).splitlines()[0] == first_line


def test_a_forced_oscillation_has_its_course_in_text_tables_figure_and_store(tmp_path):
    episode = Episode(280, 320, 300, np.array([0.5, 0.96]), starts_inside=True, ends_inside=True)
    found = result(oscillation(0.7, 0, flags=("sustained",), episode=episode), oscillation(0.4, 0.08))
    assert str(found).splitlines()[0] == (
        "A forced oscillation at 0.7 Hz lasts from about 280 s to 320 s. Its amplitude peaks at 0.96 kV in "
        "'x1', near 300 s."
    )
    found.save(tmp_path)
    columns = ["forced_start", "forced_end", "peak_time", "peak_amplitude"]
    np.testing.assert_array_equal(
        pd.read_csv(tmp_path / "modes.csv")[columns], [[280, 320, 300, 0.96], [np.nan] * 4]
    )
    assert str(koopjax.load(tmp_path)) == str(found)
    for axes in timeline(found).axes:
        (span,) = axes.patches
        assert (span.get_x(), span.get_width()) == (280, 40)


@pytest.mark.parametrize("sigma", [None, 0.01])
@pytest.mark.parametrize("scaled", range(3))
def test_largest_in_does_not_depend_on_units(scaled, sigma):
    time = np.arange(400) / 30
    values = wave(time, 0.5, 0.05, [0.5, 1, 0.3]) + wave(time, 1.2, 0.04, [0.2, 0.3j, -0.6])
    values += 0.01 * np.random.default_rng(0).standard_normal(values.shape)
    units = np.where(np.arange(3) == scaled, 1000, 1)
    found = koopjax.modes(values * units, 1 / 30, None if sigma is None else sigma * units)
    assert found.largest_in.tolist() == [1, 2]
    assert found.frames()["modes"]["flags"].tolist() == ["", ""]


@pytest.mark.parametrize("model", ["auto", "ringdown"])
def test_a_ringdown_whose_damping_falls_or_is_negative_is_not_above(model):
    time = np.arange(900) / 30
    noise = 0.005 * np.random.default_rng(0).standard_normal((900, 3))

    def analysed(damping):
        envelope = np.exp(np.cumsum(2 * np.pi * 0.8 * (1j - damping)) / 30)
        return koopjax.modes(
            np.outer(envelope, [1, 0.6j, -0.5]).real + noise, 1 / 30, min_damping=0.03, model=model
        )

    assert "above" not in analysed(np.where(time < 10, 0.05, 0.005)).verdicts
    growing = analysed(np.full(900, -0.005))
    assert (growing.model, growing.flags, growing.verdicts) == ("ringdown", (("growing",),), ("below",))
