"""The page of derivations stays in step with the code."""

import re
from pathlib import Path

import koopjax

PACKAGE = Path(koopjax.__file__).parent
PAGE = (Path(__file__).parents[2] / "docs" / "derivation.md").read_text(encoding="utf-8")


def test_every_equation_that_the_code_cites_is_on_the_page():
    folders = ("_dmd", "_theory", "_sampling", "_montecarlo")
    sources = [
        path.read_text(encoding="utf-8") for name in folders for path in (PACKAGE / name).rglob("*.py")
    ]
    cited = set(re.findall(r"\b[PCSG][0-9]{1,2}\b", " ".join(sources)))
    labelled = set(re.findall(r"\\text\{\(([PCSG][0-9]+)\)\}", PAGE))
    assert cited and cited <= labelled


def test_every_name_in_the_table_of_symbols_is_in_its_module():
    rows = re.findall(r"^\| .* \| `(\S+\.py)` \| (.*) \|$", PAGE, re.M)
    assert rows
    for module, symbols in rows:
        words = set(re.findall(r"\w+", (PACKAGE / module).read_text(encoding="utf-8")))
        assert set(re.findall(r"`(\w+)`", symbols)) <= words, module
