"""Progress, on a clock that the tests turn."""

import re
from contextlib import contextmanager

import numpy as np
import pytest

import koopjax
from koopjax._cli import watcher
from koopjax._progress import listening, stage


class Log(list):
    now = 0.0

    def wait(self, seconds):
        self.now += seconds
        self.watcher.tick()


@pytest.fixture
def log():
    log = Log()
    log.watcher = watcher.Watcher(log.append, preface="Read 9 rows.", clock=lambda: log.now)
    with listening(log.watcher.follow):
        yield log


def test_short_work_shows_nothing(log):
    for _ in range(3):
        with stage("reading", 10, seconds=1.5, remedy="--window") as advance:
            advance(5)
            log.wait(1.9)
    assert log == []


def test_a_log_gets_an_estimate_at_once_and_then_ever_fewer_lines(log):
    with stage("drawing", 50) as advance:
        for done in range(50):
            advance(done)
            log.wait(1)
    assert log[0] == "Drawing: 2%, about 48 s left"
    assert [int(re.search(r"(\d+) s left", line)[1]) for line in log] == [48, 43, 33, 13]


def test_a_forecast_of_minutes_is_announced_before_the_work(log):
    with stage("the theory", seconds=600, remedy="a lower --rank"):
        assert log == [
            "Read 9 rows.\nThe theory: this will take about 10 min. A lower --rank would shorten it."
        ]
        log.wait(60)
    assert log[1:] == ["The theory: about 9 min left"]


def test_a_measured_pace_is_announced_once_and_leaves_out_the_start(log):
    with stage("drawing", 1000, remedy="--samples") as advance:
        log.now += 30  # compiling
        for done in range(400, 420):  # resumed
            advance(done)
            log.wait(1)
    (announced,) = (line for line in log if "shorten" in line)
    assert "will take about 10 min" in announced


def test_work_that_cannot_be_counted_still_shows_life(log):
    with stage("running"), stage("the theory", seconds=1, remedy="--rank"):
        log.wait(3)
        log.wait(60)
    assert log[0] == "The theory: 3 s so far"
    assert log[1].endswith("The theory: this is taking long. --rank would shorten it.")


def test_a_terminal_gets_a_bar_that_leaves_with_the_work(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    now = [0]
    shown = watcher.Watcher(pytest.fail, watcher._Bar(), clock=lambda: now[0])
    with listening(shown.follow), stage("reading [red]\x07.csv", 4) as advance:
        advance(1)
        now[0] = 3
        shown.tick()
    out, error = capsys.readouterr()
    assert "Reading [red]\\x07.csv: 25%" in error and not out
    assert error.endswith("\x1b[2K")


@pytest.mark.parametrize("options", [{"samples": 3000}, {"precision": 0.03}])
def test_the_monte_carlo_counts_up_to_its_end(options):
    shares = []

    @contextmanager
    def follow(running):
        yield lambda done: shares.append(done / running.total) if running.label == "the Monte Carlo" else None

    with listening(follow):
        koopjax.sweep(
            np.random.default_rng(0).normal(size=(200, 2)), 0.1, scales=[1, 2], eigenvalues=False, **options
        )
    assert min(shares) <= 0.5 and shares[-1] == pytest.approx(1, abs=0.05)
