"""`koopjax.fit` as a user calls it."""

import numpy as np
import pytest
from degenerate import draw, each_kind, result_or_refusal
from operators.fit.cases import CASES, DT, Case
from operators.fit.scores import measure
from pages import Page, figures
from scipy import stats

import koopjax
from koopjax._cli.main import main
from koopjax._examples.recordings import example


def trial_of(case, seed=0):
    return case.trial(np.random.default_rng(seed))


def holds(interval, truth):
    return (interval[..., 0] <= truth) & (truth <= interval[..., 1])


@pytest.fixture(scope="module")
def ringdown():
    return trial_of(Case())


@pytest.fixture(scope="module")
def fitted(ringdown):
    return koopjax.fit(ringdown.values, ringdown.sigma, dt=DT)


def test_the_operator_is_the_regression_less_the_noise(ringdown):
    result = koopjax.fit(ringdown.values, ringdown.sigma, detrend="none", samples=100)
    before = ringdown.values[:-1]
    after = ringdown.values[1:]
    corrected = before.T @ before - len(before) * np.diag(ringdown.sigma**2)
    np.testing.assert_allclose(result.operator, np.linalg.solve(corrected, before.T @ after), atol=1e-9)
    np.testing.assert_allclose(result.uncorrected_operator, np.linalg.lstsq(before, after)[0], atol=1e-9)
    assert result.basis is None
    assert result.rank == 4


def test_the_modes_are_those_of_the_operator(fitted):
    for value, shape in zip(fitted.eigenvalues, fitted.shapes, strict=True):
        np.testing.assert_allclose(shape @ fitted.operator, value * shape, atol=1e-9)
    exponents = np.log(fitted.eigenvalues) / DT
    np.testing.assert_allclose(fitted.frequency, np.abs(exponents.imag) / (2 * np.pi))
    np.testing.assert_allclose(fitted.damping, -exponents.real / np.abs(exponents))
    assert fitted.reliable.all()
    assert (fitted.uncorrected_damping > fitted.damping_interval[:, 1]).all()
    assert {verdict.outcome for verdict in fitted.verdicts.values()} == {"agrees"}


def test_the_level_sets_the_width(ringdown, fitted):
    wider = koopjax.fit(ringdown.values, ringdown.sigma, dt=DT, level=0.99)
    ratio = np.ptp(wider.damping_interval, axis=1) / np.ptp(fitted.damping_interval, axis=1)
    np.testing.assert_allclose(ratio, stats.norm.ppf(0.995) / stats.norm.ppf(0.975))


def test_units_and_offsets_change_nothing(ringdown, fitted):
    scale = np.array([1e-4, 1, 50, 3e5])
    other = koopjax.fit((ringdown.values + 200) * scale, ringdown.sigma * scale, dt=DT)
    np.testing.assert_allclose(other.operator, fitted.operator * scale / scale[:, None], rtol=1e-6)
    np.testing.assert_allclose(other.damping_interval, fitted.damping_interval, rtol=1e-4)


def test_a_noise_free_simulation_gives_the_plain_fit():
    clean = trial_of(Case(decibels=400))
    for sigma in (0, None):
        result = koopjax.fit(clean.values, sigma, samples=100)
        np.testing.assert_allclose(result.operator, clean.operator_in(None), atol=1e-10)
        assert not result.sigma.any()
        assert result.reliable.all()
        assert np.ptp(result.damping_interval, axis=1).max() < 1e-8


@pytest.mark.parametrize("options", [{}, {"delays": 5}, {"sigma": 1.0}, {"inputs": [3]}])
def test_pure_noise_gives_no_reliable_mode(options):
    for seed in range(10):
        result = koopjax.fit(np.random.default_rng(seed).normal(size=(500, 4)), **options)
        assert result.rank == len(result.eigenvalues) == 0
    assert "Nothing in this record" in str(result)


def test_a_wide_record_of_pure_noise_has_rank_zero():
    result = koopjax.fit(np.random.default_rng(0).normal(size=(60, 10, 20)))
    assert result.shapes.shape == (0, 200)
    np.testing.assert_allclose(result.sigma, 1, rtol=0.05)


def test_a_dictionary_that_noise_takes_out_of_its_domain_is_refused(ringdown):
    positive = ringdown.values - ringdown.values.min(axis=0) + 1e-9
    with pytest.raises(koopjax.InputError, match="within reach of the noise"):
        koopjax.fit(positive, 10 * ringdown.sigma, dictionary=lambda row: row**0.5, process_noise=False)


def test_a_sigma_that_is_too_high_gives_way_to_the_record(ringdown):
    result = koopjax.fit(ringdown.values, 1.3 * ringdown.sigma, dt=DT)
    assert result.sigma_source == "replaced"
    assert (np.abs(result.sigma - ringdown.sigma) < 3.5 * result.sigma_error).all()
    assert any(f"{sigma:.3g}" in result.warnings[0] for sigma in result.sigma)


def test_a_lower_sigma_is_kept_for_the_sensors_alone_and_the_modes_are_doubted(ringdown):
    result = koopjax.fit(ringdown.values, 0.6 * ringdown.sigma, process_noise=False, samples=100)
    np.testing.assert_allclose(result.sigma, 0.6 * ringdown.sigma)
    assert set(result.doubts) == {"sigma"}
    assert len(result.warnings) == 1


def test_a_result_is_saved_whole_and_drawn(fitted, tmp_path):
    fitted.save(tmp_path)
    again = koopjax.load(tmp_path)
    assert str(again) == str(fitted)
    for name, frame in fitted.frames().items():
        assert frame.equals(again.frames()[name])
    np.testing.assert_array_equal(again.state_space.draws, fitted.state_space.draws)
    np.testing.assert_array_equal(
        again.frames()["elements"]["value_low"], fitted.operator_interval[..., 0].ravel()
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"level": 95}, "level"),
        ({"process_noise": "yes"}, "True or False"),
        ({"rank": 9}, "rank"),
        ({"rank": "best"}, "rank"),
        ({"detrend": "cubic"}, "detrend"),
        ({"samples": 10}, "samples"),
        ({"sigma": -1}, "sigma"),
        ({"delays": 599}, "Too few rows"),
        ({"estimator": "least-squares"}, "estimator"),
    ],
)
def test_bad_options_are_refused(ringdown, options, cause):
    with pytest.raises(koopjax.InputError, match=cause):
        koopjax.fit(ringdown.values, **options)


def test_separate_pairs_need_a_sigma(ringdown):
    pairs = koopjax.Record.from_pairs(ringdown.values[0::2], ringdown.values[1::2])
    with pytest.raises(koopjax.InputError, match="Give sigma"):
        koopjax.fit(pairs)


@pytest.mark.slow
def test_the_example_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pmu.csv").write_text(example("ringdown").text)
    assert main(["fit", "pmu.csv", "--window", "60.1:80", "--out", "run"]) == 0
    result = koopjax.load("run")
    by_modes = koopjax.modes(result.record)
    upper = result.eigenvalues.imag > 0
    order = np.argsort(result.frequency[upper])
    assert result.reliable.all()
    assert holds(result.damping_interval[upper][order], np.sort(by_modes.damping[:2])[::-1]).all()
    assert holds(result.frequency_interval[upper][order], example("ringdown").frequency).all()
    assert (np.abs(result.sigma - example("ringdown").sigma) < 3.5 * result.sigma_error).all()
    assert (result.process_share.damping > 0.5).all()
    assert {"correction.png", "operator.png", "shapes.png"} <= figures(tmp_path / "run")
    assert "reliable oscillations" in Page(tmp_path / "run").text


@pytest.mark.slow
def test_directions_that_hold_only_noise_leave_the_operator_open():
    trial = trial_of(Case(6))
    result = koopjax.fit(trial.values, trial.sigma, rank=None, samples=300)
    assert np.isinf(result.operator_interval).all()
    spurious = np.abs(result.eigenvalues[:, None] - trial.eigenvalues).min(axis=1) > 0.05
    assert spurious.sum() == 2
    assert not result.reliable[spurious].any()
    assert (np.ptp(result.damping_interval[spurious], axis=1) == 2).all()


@pytest.mark.slow
def test_delays_under_process_noise_without_room_for_instruments_are_doubted():
    trial = trial_of(Case(2, rows=5, runs=300, kick=0, loads=1, decibels=40))
    result = koopjax.fit(trial.values, trial.sigma, delays=4, rank=4, samples=100)
    assert set(result.doubts) == {"delays"}
    assert (np.ptp(result.damping_interval, axis=1) == 2).all()


@pytest.mark.slow
def test_too_few_channels_get_doubts_and_delays_that_help():
    trial = trial_of(Case(2))
    result = koopjax.fit(trial.values, trial.sigma, samples=100)
    assert set(result.doubts) == {"misfit"}
    assert result.delays_needed > 1
    better = koopjax.fit(trial.values, trial.sigma, delays=result.delays_needed, samples=100)
    assert better.reliable.sum() == 4


@pytest.mark.slow
@pytest.mark.parametrize("delays", [1, 3])
def test_feedback_leaves_the_operator_open(delays):
    trial = trial_of(Case(decibels=40))
    clean = trial_of(Case(decibels=400)).values
    result = koopjax.fit(
        np.column_stack([trial.values, clean @ [1, 2, 0, -1]]), inputs=[4], delays=delays, samples=100
    )
    assert set(result.doubts) == {"inputs"}
    assert np.isinf(result.inputs.operator_interval).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ringdown, 15 dB, estimated",
        "ringdown under loads, estimated",
        "delays, loads",
        "quadratic, estimated",
        "inputs",
        "AR noise",
        "gain errors",
    ],
)
def test_intervals_hold_the_truth(name):
    records = 30
    errors = measure(CASES[name], range(2000, 2000 + records), samples=200)
    assert np.mean(errors["reliable"]) >= 0.9
    for quantity in ("elements", "frequency", "damping", "shapes"):
        # At the right width these have a root mean square of 1 ÷ 1.96. Two values a record give it to 9%.
        assert 0.68 < 1.96 * np.sqrt(np.mean(np.square(errors[quantity]))) < 1.32, quantity


@pytest.mark.slow
def test_intervals_of_a_wide_record_hold_the_truth():
    errors = measure(Case(400, rows=200, decibels=3, stated=None), range(2000, 2030), samples=200)
    for quantity in ("elements", "frequency", "damping", "shapes"):
        assert 0.68 < 1.96 * np.sqrt(np.mean(np.square(errors[quantity]))) < 1.32, quantity


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@each_kind
def test_a_degenerate_record_gives_a_result_or_a_refusal(kind):
    for seed in range(2):
        result = result_or_refusal(koopjax.fit, draw(kind, seed, rows=45, channels=2), samples=100)
        if result is not None:
            assert np.isfinite(result.operator).all()
            assert not np.isnan(result.damping_interval).any()
