"""The mode meter, on grids whose modes, changes and forcing are known."""

import math
from contextlib import contextmanager

import numpy as np
import pandas
import pytest
from degenerate import draw, each_kind, result_or_refusal
from modal.changing import changing, forcing, step
from modal.driven import DT, oscillators, sensed, size

import koopjax
from koopjax import InputError
from koopjax._cli.main import main
from koopjax._modal.track import spans
from koopjax._progress import listening

GRID = oscillators([0.45, 1.0], [0.08, 0.1], channels=4, seed=3)


def measured(clean, seed=0):
    return sensed(np.random.default_rng([seed, 1]), clean, 0.1 * size(clean[:3000]))


def record(seconds, seed=0, grid=GRID, **changes):
    return measured(changing(grid, np.random.default_rng(seed), seconds, **changes), seed)


def holds(interval, truth):
    return (interval[..., 0] <= truth) & (truth <= interval[..., 1])


def kinds(meter):
    return {event.kind for event in meter.events}


@pytest.fixture(scope="module")
def fall():
    return koopjax.track(record(720, damping=step(0.08, 0.01, 360)), DT, min_damping=0.03)


def test_the_arrays_are_time_by_mode(fall):
    np.testing.assert_allclose(fall.time, np.arange(180, 721, 10))
    assert fall.frequency.shape == fall.damping.shape == fall.verdicts.shape == (55, 2)
    assert fall.damping_interval.shape == fall.frequency_interval.shape == (55, 2, 2)
    np.testing.assert_allclose(np.median(fall.frequency, axis=0), [0.45, 1.0], rtol=0.02)


@pytest.mark.slow
def test_intervals_hold_at_their_level_and_are_near_the_narrowest_possible():
    meter = koopjax.track(record(100 * 120, seed=1), DT, span=120, step=120)
    frequency, damping = GRID.truth.T
    assert meter.events == ()
    # Each share is of 200 independent readings, so its standard error is 0.015.
    assert 0.905 <= holds(meter.damping_interval, damping).mean() <= 0.995
    assert 0.905 <= holds(meter.frequency_interval, frequency).mean() <= 0.995
    bound = 1.96 * np.sqrt(damping / (2 * np.pi * frequency * 120))
    assert (np.nanmedian(np.diff(meter.damping_interval)[..., 0] / 2, axis=0) < 1.5 * bound).all()


def test_a_fall_of_damping_is_an_event_within_one_span(fall):
    (event,) = fall.events
    assert (event.kind, event.mode) == ("low damping", 0)
    assert 360 < event.start <= 540
    assert event.damping == pytest.approx(0.01, abs=0.01)
    assert "above" not in fall.verdicts[fall.time > 450, 0]
    assert "below" not in fall.verdicts[:, 1]
    assert repr(fall).startswith("Low damping: mode 1")


@pytest.mark.slow
def test_growth_in_the_last_seconds_is_seldom_called_safe():
    growth = step(0.08, -0.03, 160)
    meters = [koopjax.track(record(180, seed, damping=growth), DT, min_damping=0.03) for seed in range(20)]
    # At a true rate of 10%, five misses or more have a chance of 4%.
    assert sum(meter.verdicts[-1, 0] in ("above", "") for meter in meters) <= 4
    assert sum("growth" in kinds(meter) for meter in meters) >= 5


def test_long_growth_is_measured_and_leads_the_text():
    meter = koopjax.track(record(400, damping=step(0.08, -0.02, 300)), DT)
    assert meter.damping[-1, 0] == pytest.approx(-0.02, abs=0.003)
    assert meter.flags[-1, 0] == "growing"
    assert "forced oscillation" not in kinds(meter)
    assert repr(meter).startswith("Growth: mode 1")


@pytest.mark.slow
def test_modes_keep_their_identity_where_their_frequencies_cross():
    grid = oscillators([0.6, 0.7], [0.03, 0.04], channels=8, seed=1)
    meter = koopjax.track(record(1800, grid=grid, frequency=lambda time: 1 + time / 4500), DT, step=30)
    assert meter.frequency.shape[1] == 2
    rising = 0.6 * (1 + (meter.time - 90) / 4500)
    # The rising mode has the higher median, and so comes second.
    assert np.nanmax(np.abs(meter.frequency - np.column_stack([0.7 + 0 * rising, rising]))) < 0.03
    assert np.isfinite(meter.frequency).mean() > 0.9


@pytest.mark.parametrize(
    ("strength", "wander"), [(1.5, 0), (10, 0), pytest.param(3, 0.01, marks=pytest.mark.slow)]
)
def test_a_forced_oscillation_is_an_event_and_leaves_its_neighbour_alone(strength, wander):
    clean = changing(GRID, np.random.default_rng(2), 900)
    response = forcing(
        GRID,
        [1, -1, 0.5, 0],
        900,
        0.48,
        envelope=lambda time: (time > 240) & (time < 660),
        wander=lambda time: 1 + wander * np.sin(time / 50),
    )
    added = strength * size(clean) * response
    meter = koopjax.track(measured(clean + added), DT, step=30)
    unforced = koopjax.track(measured(clean), DT, step=30)
    (event,) = meter.events
    assert (event.kind, event.mode) == ("forced oscillation", None)
    assert event.frequency == pytest.approx(0.48, rel=0.01)
    assert (event.start, event.end) == pytest.approx((240, 660), abs=15)
    peak = np.abs(added[9000:18000, meter.record.channels.index(event.channel)]).max()
    assert event.amplitude == pytest.approx(peak, rel=0.3)
    during = (meter.time >= 420) & (meter.time <= 660)
    # One span's standard error is 1.4 points.
    assert meter.damping[during, 0].mean() == pytest.approx(unforced.damping[during, 0].mean(), abs=0.02)


@pytest.mark.slow
def test_a_poorly_damped_mode_is_not_taken_for_a_forcing():
    meter = koopjax.track(record(1800, seed=4, damping=step(0.01, 0.01, 0)), DT, step=60)
    assert kinds(meter) == {"low damping"}
    assert np.median(meter.damping[:, 0]) == pytest.approx(0.01, abs=0.004)


def test_gaps_and_frozen_rows_leave_holes_and_the_same_modes():
    frame = pandas.DataFrame(record(1200), columns=list("abcd"))
    frame.iloc[100::97] = np.nan
    frame.iloc[12_000:18_000] = np.nan
    frame.iloc[27_000:31_000] = frame.iloc[27_000].to_numpy()
    frame.insert(0, "time", 1000 + np.arange(len(frame)) * DT)
    meter = koopjax.track(frame, step=30)
    elapsed = meter.time - meter.record.time[0]
    assert elapsed[-1] == pytest.approx(1200, abs=0.1)
    assert meter.frequency.shape[1] == 2
    in_holes = (np.abs(elapsed - 590) < 60) | (np.abs(elapsed - 1060) < 45)
    assert not meter.fitted[in_holes].any()
    assert np.isnan(meter.damping[in_holes]).all()
    assert np.isfinite(meter.damping[(elapsed < 400) | (np.abs(elapsed - 840) < 60)]).all()
    np.testing.assert_allclose(np.nanmedian(meter.damping, axis=0), [0.08, 0.1], atol=0.025)
    assert meter.events == ()


def test_units_and_offsets_do_not_matter(fall):
    values = fall.record.values * [1e-150, 1e3, 1, 1e150] + [0, 5e5, -60, 0]
    meter = koopjax.track(values, DT, min_damping=0.03)
    np.testing.assert_allclose(meter.damping_interval, fall.damping_interval, atol=1e-5)


def test_spans_that_share_sums_give_what_each_gives_alone():
    windows = np.random.default_rng(0).standard_normal((100, 5))
    windows[:10] *= 1e9
    ranges = np.array([[0, 40], [13, 53], [26, 66], [60, 100]])
    alone = [windows[first:stop].T @ windows[first:stop] for first, stop in ranges]
    np.testing.assert_allclose(spans._shared_grams(windows, ranges), alone, rtol=1e-10)


def test_a_band_limits_the_search_and_a_fast_system_needs_none(fall):
    values = fall.record.values[:9000]
    assert np.median(koopjax.track(values, DT, band="0.7:2").frequency, axis=0) == pytest.approx(
        [1], rel=0.03
    )
    fast = koopjax.track(values, DT / 1000, span=0.18)
    assert np.median(fast.frequency, axis=0) == pytest.approx([450, 1000], rel=0.03)


@pytest.mark.parametrize("noise", ["white", "walk", "heavy tails"])
def test_noise_has_no_modes_and_no_events(noise):
    generator = np.random.default_rng(0)
    values = generator.standard_t(2 if noise == "heavy tails" else 1e6, (18_000, 3))
    meter = koopjax.track(values.cumsum(axis=0) if noise == "walk" else values, DT, step=30)
    assert meter.damping.shape == (15, 0)
    assert meter.events == ()
    assert "does not show the system to be well damped" in repr(meter)


TIME = np.arange(6000) * DT


def test_records_without_noise_give_their_exact_answers():
    decay = koopjax.track(np.exp(-0.1 * TIME) * np.cos(3 * TIME), DT)
    assert decay.damping[0] == pytest.approx([0.1 / math.hypot(0.1, 3)], rel=0.01)
    (tone,) = koopjax.track(2 * np.sin(5 * TIME), DT).events
    assert (tone.frequency, tone.amplitude) == pytest.approx((5 / (2 * np.pi), 2), rel=0.01)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.sin(TIME[:3000]), {}, "--span 100"),
        (np.sin(TIME), {"dt": None}, "Give dt"),
        (np.sin(TIME), {"span": 1}, "at least 3.333 s"),
        (np.sin(TIME), {"step": 0}, "step"),
        (np.sin(TIME), {"band": (0, 0.01)}, "fewer than 5 cycles"),
        (np.sin(TIME), {"min_damping": 3}, "0.03 for 3%"),
        (np.sin(TIME), {"spam": 3}, "Did you mean 'span'"),
        (np.sin(TIME[:50]), {"span": 1}, "use modes"),
        (np.ones((6000, 2)), {}, "constant"),
        (1.0 * (TIME > 100), {}, "No span"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(values, options, message):
    with pytest.raises(InputError, match=message):
        koopjax.track(values, **{"dt": DT, **options})


@each_kind
def test_a_degenerate_record_gives_a_result_or_a_refusal(kind):
    meter = result_or_refusal(koopjax.track, draw(kind, 0, rows=400), dt=DT, span=8, step=2)
    if meter is None:
        return
    seen = np.isfinite(meter.damping)
    assert seen.any(axis=0).all()
    assert holds(meter.damping_interval, meter.damping)[seen].all()
    assert all(np.isfinite([event.start, event.end, event.frequency]).all() for event in meter.events)


def test_the_span_that_a_refusal_names_fits():
    with pytest.raises(InputError, match=r"--span 99\.9\)"):
        koopjax.track(record(100)[:2999], DT)
    assert len(koopjax.track(record(100)[:2999], DT, span=99.9).time) == 1


def test_progress_counts_every_span():
    seen = {}

    @contextmanager
    def listener(stage):
        yield lambda done: seen.update({stage.label: (done, stage.total)})

    with listening(listener):
        koopjax.track(record(240), DT)
    assert seen["fitting the spans"] == (7, 7)


def test_it_saves_loads_and_gives_tables(fall, tmp_path):
    fall.save(tmp_path)
    loaded = koopjax.load(tmp_path)
    assert repr(loaded) == repr(fall)
    assert repr(loaded.events) == repr(fall.events)
    table = pandas.read_csv(tmp_path / "spans.csv")
    np.testing.assert_allclose(table.pivot(index="time", columns="mode", values="damping"), fall.damping)
    assert list(loaded.frames()["events"]["kind"]) == ["low damping"]


def test_a_stored_result_opens_whole(request):
    meter = koopjax.load(request.config.rootpath / "tests/results/format_3/track")
    assert isinstance(meter, koopjax.Track)
    assert [event.kind for event in meter.events] == ["forced oscillation", "low damping"]
    assert meter.damping_interval.shape == (*meter.verdicts.shape, 2)
    assert "Low damping" in repr(meter)


def test_the_figure_draws_the_damping_and_the_limit(fall):
    first, _ = koopjax.plots.damping_over_time(fall).axes
    lines = {line.get_label(): line.get_ydata() for line in first.lines}
    np.testing.assert_array_equal(lines["damping over the span"], 100 * fall.damping[:, 0])
    assert lines["limit of 3%"][0] == pytest.approx(3)


@pytest.mark.slow
def test_the_command_writes_tables_and_a_report(tmp_path, capsys):
    time = np.arange(7200) * DT
    frame = pandas.DataFrame(
        record(240) + np.outer(np.sin(10 * time), [200, 0, 0, 0]) * DT, columns=["<b>$a", *"bcd"]
    )
    frame.insert(0, "time", time)
    frame.to_csv(tmp_path / "pmu.csv", index=False)
    out = tmp_path / "meter"
    assert main(["track", str(tmp_path / "pmu.csv"), "--span", "120", "--out", str(out)]) == 0
    assert capsys.readouterr().out.startswith("Forced oscillation at 1.59 Hz")
    assert {"spans.csv", "events.csv", "damping.png", "spectrogram.png"} <= {
        path.name for path in out.rglob("*")
    }
    assert "<b>$a" not in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_forced_oscillation_of_new_england(recordings):
    meter = koopjax.track(koopjax.read(recordings / "isone/voltage.csv"), span=40, band=(0.1, 2))
    event = max(meter.events, key=lambda event: np.nan_to_num(event.relative_amplitude))
    assert event.frequency == pytest.approx(1.13, abs=0.02)
    assert (event.start, event.end) == pytest.approx((55, 125), abs=10)
    assert event.amplitude == pytest.approx(0.96, rel=0.1)
