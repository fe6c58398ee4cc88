"""Saving a result and loading it again."""

import csv
import dataclasses
import json

import numpy as np
import pytest
from reference import ringdown

import koopjax

NAMES = ("=1+1", "<b>x</b>", "[red]\x1b[31m")


@pytest.fixture(scope="module")
def record():
    return koopjax.Record(ringdown(), 0.02, NAMES, ("kV", "", "°"), np.arange(301) * 0.02)


@pytest.fixture(scope="module")
def result(record):
    return koopjax.validate(record, [0.1, 0, 0.2], samples=500, eigenvectors=True)


def assert_equal(found, expected):
    assert type(found) is type(expected) or np.isscalar(expected)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_equal(getattr(found, field.name), getattr(expected, field.name))
    else:
        np.testing.assert_equal(found, expected)


def test_results_come_back_whole(record, result, tmp_path):
    for saved in (result, koopjax.sweep(record, snr=[10, 30], lengths=[301], samples=500)):
        saved.save(tmp_path)
        loaded = koopjax.load(tmp_path)
        assert_equal(loaded, saved)
        assert repr(loaded) == repr(saved)
    assert not (tmp_path / "eigenvectors.csv").exists()


@pytest.mark.slow
def test_the_files_open_without_koopjax(result, tmp_path):
    result.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["format"] == 1
    assert {"settings", "versions", "device", "input_hash", "verdicts", "warnings"} <= summary.keys()
    with np.load(tmp_path / "arrays.npz", allow_pickle=False) as arrays:
        np.testing.assert_array_equal(arrays["operator"], result.operator)
        for part in ("empirical", "analytic", "published"):
            np.testing.assert_array_equal(arrays[f"{part}_mean"], getattr(result, part).mean)
            np.testing.assert_array_equal(arrays[f"{part}_variance"], getattr(result, part).variance)


def test_names_stay_text(result, tmp_path):
    result.save(tmp_path)
    with (tmp_path / "elements.csv").open(encoding="utf-8", newline="") as stream:
        assert {row["from"] for row in csv.DictReader(stream)} == {"'=1+1", "<b>x</b>", "[red]\\x1b[31m"}
    shown = repr(dataclasses.replace(result, notes=NAMES))
    assert "[red]" in shown
    assert "\x1b" not in shown


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("arrays.npz", lambda content: content[:-9], "damaged"),
        ("summary.json", lambda content: content[:99], "damaged"),
        ("summary.json", lambda _: b"[]", "damaged"),
        ("summary.json", lambda content: content.replace(b'"format": 1', b'"format": 2'), "newer koopjax"),
        ("summary.json", lambda content: content.replace(b'"validate"', b'"invented"'), "newer koopjax"),
    ],
)
def test_a_damaged_or_newer_result_is_refused(result, tmp_path, name, change, message):
    with pytest.raises(koopjax.InputError, match="no result"):
        koopjax.load(tmp_path)
    result.save(tmp_path)
    (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    with pytest.raises(koopjax.InputError, match=message):
        koopjax.load(tmp_path)
