"""Text for terminals: the fallback for characters that the output's encoding lacks, and tables."""

import io
import sys

import pytest

from koopjax._text import columns, for_stdout


@pytest.fixture
def encoding(monkeypatch):
    """Give standard output another encoding."""
    return lambda name: monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), name))


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("ascii", "V1 → V2: 3 ± 1 × 10⁻¹², x², ω ≤ 2°…", "V1 -> V2: 3 +/- 1 x 10^-12, x^2, omega <= 2deg..."),
        ("cp1252", "V1 → V2: 3 ± 1, Köln, λ1", "V1 -> V2: 3 ± 1, Köln, lambda1"),
        ("ascii", "Köln Ток 电压", "Koln \\u0422\\u043e\\u043a \\u7535\\u538b"),
        ("cp1251", "Ток → 1", "Ток -> 1"),
        ("cp932", "電圧 é", "電圧 e"),
        ("utf-8", "Ток → λ \udcff", "Ток → λ \\udcff"),
    ],
)
def test_only_what_the_encoding_lacks_is_replaced(encoding, name, text, expected):
    encoding(name)
    assert for_stdout(text) == expected


def test_output_without_an_encoding_gets_the_text_itself(monkeypatch):
    for stream in (None, io.StringIO()):
        monkeypatch.setattr(sys, "stdout", stream)
        assert for_stdout("a → b") == "a → b"


def test_columns_stay_aligned_under_the_fallback(encoding):
    encoding("ascii")
    assert for_stdout(columns([["1 ± 2", "a"], ["3", "b"]])) == "1 +/- 2  a\n3        b"


def test_east_asian_characters_take_two_columns(encoding):
    encoding("utf-8")
    assert columns([["电压", "a"], ["V", "b"]]) == "电压  a\nV     b"
