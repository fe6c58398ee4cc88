"""What every kind of result shows: in print, in a notebook and as DataFrames."""

from dataclasses import replace
from pathlib import Path

import pandas
import pytest

import koopjax


@pytest.fixture(params=["validate", "sweep", "modes", "budget"])
def result(request):
    stored = koopjax.load(Path(__file__).parent / "format_1" / request.param)
    remarks = {"warnings": ("Time may be in <b>ms</b>.",), "dropped": {"<i>flag": "it is constant"}}
    return replace(stored, record=replace(stored.record, **remarks))


def test_its_type_is_public(result):
    assert getattr(koopjax, type(result).__name__) is type(result)


def test_it_carries_and_prints_what_was_read(result):
    assert result.warnings.count("Time may be in <b>ms</b>.") == 1
    for part in ("Warning: Time may be in <b>ms</b>.", "Read 120 rows", "'x1'", "'<i>flag' (it is constant)"):
        assert part in repr(result)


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
