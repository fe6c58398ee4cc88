"""Separate runs in one file."""

import numpy as np
import pandas as pd
import pytest

import koopjax

VALUES = np.random.default_rng(0).normal(size=(4, 50, 2))
RUN, STEP = np.divmod(np.arange(200), 50)


def frame(**columns):
    return pd.DataFrame(columns | {"a": VALUES[..., 0].ravel(), "b": VALUES[..., 1].ravel()})


@pytest.mark.parametrize("time", [{}, {"t": STEP / 30}, {"t": np.arange(200) / 30}, {"step": STEP}])
@pytest.mark.parametrize(
    "label",
    [
        {"episode": RUN},
        {"Run ID": 7 - RUN},
        {"trial_no": np.where(STEP == 0, RUN, np.nan)},
        {"Trajectory": np.array(list("wxyz"))[RUN]},
        {"run": RUN // 2, "trial": RUN % 2},
    ],
)
def test_runs_are_known_by_name(time, label, read_text):
    record = read_text(frame(**label, **time).to_csv(index=False))
    np.testing.assert_array_equal(record.segments, VALUES)
    assert "tells 4 runs apart" in " ".join(record.notes)


@pytest.mark.parametrize("time", [{}, {"t": STEP / 30}])
def test_runs_that_take_turns(time):
    mixed = frame(batch=RUN + 0.5, **time).iloc[np.argsort(STEP, kind="stable")].reset_index(drop=True)
    np.testing.assert_array_equal(koopjax.read(mixed, runs="batch").segments, VALUES)


def test_a_signal_or_a_switch_named_run():
    assert "run" in koopjax.read(frame(run=np.sin(np.arange(200)))).channels
    assert koopjax.read(frame(run=RUN % 2), inputs="run").starts == (0,)
    assert koopjax.read(frame(run=RUN), runs="none").channels == ("run", "a", "b")


def test_labels_beside_a_matrix(tmp_path):
    np.savez(tmp_path / "a.npz", x=VALUES.reshape(200, 2), episode=RUN)
    np.testing.assert_array_equal(koopjax.read(tmp_path / "a.npz").segments, VALUES)


@pytest.mark.parametrize(("runs", "cause"), [("a", "own value"), ("batsh", "Did you mean 'batch'")])
def test_bad_runs(runs, cause):
    with pytest.raises(koopjax.InputError, match=cause):
        koopjax.read(frame(batch=RUN), runs=runs)


def test_shuffled_runs_follow_their_stamps():
    mixed = frame(episode=RUN, t=STEP / 30).sample(frac=1, random_state=0).reset_index(drop=True)
    record = koopjax.read(mixed)
    assert record.dt == 1 / 30
    np.testing.assert_array_equal(np.sort(record.segments, axis=0), np.sort(VALUES, axis=0))


def test_runs_of_two_rows():
    record = koopjax.read(frame(episode=np.arange(200) // 2, t=np.arange(200) % 2 / 30))
    assert (record.dt, record.channels, len(record.starts)) == (1 / 30, ("a", "b"), 100)


def test_labels_of_any_name_warn_where_the_signals_jump():
    assert "--runs" in koopjax.read(pd.DataFrame({"lot": RUN, "x": np.exp(-STEP / 20)})).warnings[0]
    assert not koopjax.read(pd.DataFrame({"tap": RUN, "x": np.exp(-np.arange(200) / 90)})).warnings


def test_status_and_other_arrays_beside_a_matrix(tmp_path):
    np.savez(
        tmp_path / "a.npz", x=np.tile(VALUES.reshape(200, 2), 8) + np.arange(16), STAT=RUN // 3 * 8192, w=STEP
    )
    record = koopjax.read(tmp_path / "a.npz")
    assert (len(record.channels), list(record.dropped)) == (16, ["STAT", "w"])
    assert "'STAT' changes" in record.warnings[-1]


@pytest.mark.parametrize("time", [{}, {"t": STEP / 30}])
def test_labelled_runs_without_a_common_clock_are_one_step_apart(time):
    record = koopjax.read(frame(episode=RUN, **time), dt=1 / 30)
    np.testing.assert_allclose(record.time, np.arange(200) / 30, atol=1e-12)


def test_a_rising_clock_beside_runs_is_kept():
    seconds = 100 * RUN + STEP / 30
    record = koopjax.read(frame(run=RUN, time=seconds))
    np.testing.assert_allclose(record.time, seconds, atol=1e-9)
    assert (record.starts, record.has_runs) == ((0, 50, 100, 150), True)
    later = koopjax.read(frame(run=RUN, time=seconds), window="100:201")
    np.testing.assert_allclose(later.time, seconds[50:130], atol=1e-9)


RESTARTING = [{"t": STEP / 10}, {"episode": RUN, "t": STEP / 10}, {"episode": RUN}]


@pytest.mark.parametrize("columns", RESTARTING)
@pytest.mark.parametrize(("start", "end"), [(6, 9), (8, 13), (12, np.inf), (3, 12)])
def test_a_window_beyond_each_run_counts_in_the_records_time(columns, start, end):
    table = frame(**columns)
    table.loc[50:55, "a"] = np.nan
    whole = koopjax.read(table, dt=0.1)
    inside = (whole.time > start - 0.05) & (whole.time < end - 0.05)
    part = koopjax.read(table, dt=0.1, window=(start, end))
    np.testing.assert_array_equal(part.values, whole.values[inside])
    np.testing.assert_allclose(part.time, whole.time[inside], atol=1e-9)


@pytest.mark.parametrize("columns", RESTARTING)
@pytest.mark.parametrize(
    ("window", "rows"), [("1:4", slice(10, 40)), ("2:", slice(20, 50)), ("2:99", slice(20, 50))]
)
def test_a_window_inside_each_run_takes_that_part_of_each(columns, window, rows):
    record = koopjax.read(frame(**columns), dt=0.1, window=window)
    np.testing.assert_array_equal(record.segments, VALUES[:, rows])
    np.testing.assert_allclose(np.diff(record.time), 0.1)


def test_an_unlabelled_restart_keeps_the_spacing_of_release_1():
    record = koopjax.read(frame(t=STEP / 10))
    np.testing.assert_allclose(record.time[list(record.starts)], [0, 5.2, 10.4, 15.6])


@pytest.mark.slow
def test_modes_of_episodes():
    rate = 2 * np.pi * 0.5 * (1j - 0.04 / np.sqrt(1 - 0.04**2))
    run, step = np.divmod(np.arange(750), 150)
    swing = np.exp(rate * step / 30 + 2j * run) + np.random.default_rng(0).normal(0, 1e-4, 750) * (1 + 1j)
    found = koopjax.modes(pd.DataFrame({"episode": run, "a": swing.real, "b": swing.imag}), 1 / 30)
    assert (found.frequency[0], found.damping[0]) == pytest.approx((0.5, 0.04), rel=1e-3)
