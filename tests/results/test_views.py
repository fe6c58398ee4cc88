"""What every kind of result shows: in print, in a notebook and as DataFrames."""

import io
import sys
from dataclasses import replace
from pathlib import Path

import pandas
import pytest

import koopjax
from koopjax._results.comparison import ADDED_NOISE, NOISE_ALREADY_THERE

STORED = Path(__file__).parent / "format_1"


@pytest.fixture(params=["validate", "sweep", "modes", "budget"])
def result(request):
    stored = koopjax.load(STORED / request.param)
    remarks = {"warnings": ("Time may be in <b>ms</b>.",), "dropped": {"<i>flag": "it is constant"}}
    return replace(stored, record=replace(stored.record, **remarks))


def test_its_type_is_public(result):
    assert getattr(koopjax, type(result).__name__) is type(result)


def test_it_carries_and_prints_what_was_read(result):
    assert result.warnings.count("Time may be in <b>ms</b>.") == 1
    for part in ("Warning: Time may be in <b>ms</b>.", "Read 120 rows", "'x1'", "'<i>flag' (it is constant)"):
        assert part in repr(result)


def test_warnings_follow_the_findings_and_precede_the_method(result):
    text = repr(result)
    assert text.startswith(f"{result.describe()}\n\nWarning: ")
    assert text.rindex("Warning: ") < text.index("Read 120 rows")


@pytest.mark.parametrize("kind", ["validate", "sweep"])
def test_a_monte_carlo_says_that_its_noise_is_added(kind):
    stored = koopjax.load(STORED / kind)
    for text in (stored.describe(), stored._repr_html_()):
        assert ADDED_NOISE in text
        assert NOISE_ALREADY_THERE in text


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("utf-8", "Zürich δ 电"), ("cp1252", "Zürich delta \\u7535"), ("ascii", "Zurich delta \\u7535")],
)
def test_it_prints_in_any_encoding(result, monkeypatch, encoding, name):
    renamed = replace(result, record=replace(result.record, channels=("Zürich δ 电", "x1")))
    output = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", output)
    print(renamed, [renamed], getattr(renamed, "verdicts", ""), flush=True)
    assert f"'{name}'" in output.buffer.getvalue().decode(encoding)


def test_a_notebook_shows_a_table_in_which_names_stay_text(result):
    shown = result._repr_html_()
    assert shown.count("<tr>") >= 2
    assert "<p>Warning: Time may be in &lt;b&gt;ms&lt;/b&gt;.</p>" in shown
    assert "<b>" not in shown and "<i>" not in shown


def test_frames_are_the_saved_tables(result, tmp_path):
    result.save(tmp_path)
    frames = result.frames()
    assert {path.stem for path in tmp_path.glob("*.csv")} == frames.keys()
    for name, frame in frames.items():
        saved = pandas.read_csv(tmp_path / f"{name}.csv")
        assert list(saved) == list(frame)
        numeric = frame.select_dtypes("number")
        pandas.testing.assert_frame_equal(saved[list(numeric)], numeric, check_dtype=False)
