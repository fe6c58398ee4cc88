"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import koopjax
from koopjax._cli import interface, request
from koopjax._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
EXAMPLES = {name: re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S) for name, text in TEXT.items()}


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run(page, tmp_path, monkeypatch, environment):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "ringdown", "--out", "pmu.csv"]) == 0  # as `make run` does
    variables = environment | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"}
    names = {}
    for language, code in EXAMPLES[page]:
        if language == "python":
            exec(code, names)
        else:
            done = subprocess.run(["sh", "-ec", code], env=variables, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


def test_no_two_pages_write_to_one_folder():
    """A reader runs them all in one place, where a folder holds one study."""
    scripts = (" ".join(code for _, code in blocks) for blocks in EXAMPLES.values())
    folders = [name for script in scripts for name in set(re.findall(r"--out ([\w/-]+)(?:\s|$)", script))]
    assert len(set(folders)) == len(folders) > 0


@pytest.mark.slow
def test_docstring_examples_run():
    owners = [getattr(koopjax, name) for name in koopjax.__all__ if name not in ("laws", "linalg", "plots")]
    owners += [getattr(module, name) for module in (koopjax.laws, koopjax.linalg) for name in module.__all__]
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for owner in owners:
        for test in doctest.DocTestFinder().find(owner):
            runner.run(test)
    assert runner.failures == 0 < runner.tries


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXT[page]):
        target = PAGES[page].parent / (file or page)
        assert target.exists()
        if heading:
            assert re.search(rf"^#+ {heading.replace('-', '.')}$", TEXT[target.name], re.M | re.I), heading


def test_every_option_study_and_public_name_is_documented():
    manual = " ".join(TEXT.values()).replace("-", "_")
    names = {name for command in interface.COMMANDS.values() for name in command.options}
    for name in names | request.shipped().keys() | set(koopjax.__all__):
        assert re.search(rf"(`|__|koopjax\.){name}\b", manual), name
