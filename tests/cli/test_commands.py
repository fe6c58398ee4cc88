"""The commands, run as a user would type them."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from reference import PAPER_SIGMA

import koopjax
from koopjax._cli import interface, request
from koopjax._cli.arguments import parse

QUICK = "pmu.csv --window 60:70 --samples 500 --no-report"


def test_the_papers_study_prints_both_verdicts(command):
    done = command("validate three_bus --no-report --strict --out run")
    assert (done.status, done.error) == (0, "")
    assert "compressed sampler" in done.out
    assert re.search(r"^analytic +agrees", done.out, re.MULTILINE)
    assert re.search(r"^published +disagrees", done.out, re.MULTILINE)
    assert "holds only for pure noise" in done.out
    assert "Hz mode, which does not survive this noise" in done.out
    np.testing.assert_allclose(koopjax.load("run").sigma, PAPER_SIGMA, rtol=1e-9)


@pytest.mark.slow
def test_a_command_gives_the_numbers_of_the_function(command):
    assert command(f"validate {QUICK} --sigma 0.01,0.02,0.01,0.03 --seed 4 --out run").status == 0
    record = koopjax.read("pmu.csv", window="60:70")
    expected = koopjax.validate(record, [0.01, 0.02, 0.01, 0.03], samples=500, seed=4)
    np.testing.assert_array_equal(koopjax.load("run").empirical.variance, expected.empirical.variance)


def test_flags_override_a_study_whose_paths_are_relative_to_it(command, folder):
    (folder / "studies").mkdir()
    (folder / "studies" / "mine.toml").write_text(
        'source = "../pmu.csv"\nwindow = "60:70"\nsamples = 300\nseed = 1\nsigmas = [0.1, 0.2]\n'
        'report = false\nout = "result"'
    )
    assert command("sweep studies/mine.toml --seed 2 --snr -10:20:3").status == 0
    result = koopjax.load(folder / "studies" / "result")
    assert (result.settings["seed"], result.settings["samples"]) == (2, 300)
    assert result.levels.tolist() == [-10, 5, 20]


@pytest.mark.slow
@pytest.mark.parametrize("name", request.shipped())
def test_shipped_studies_run(command, name):
    verb = "sweep" if name.endswith("sweep") else "validate"
    assert (
        command(f"{verb} {name} --samples 50 --no-eigenvectors --no-eigenvalues --no-report --out run").status
        == 0
    )
    result = koopjax.load("run")
    assert np.sum(result.failed) == 0
    assert len(result.features) == (24 if "field" in name else 4) * (2 if "edmd" in name else 1)
    assert ("synthetic" in name) == any("synthetic" in note for note in result.notes)


@pytest.mark.parametrize(
    ("line", "study", "message"),
    [
        ("validat pmu.csv", "", "Did you mean 'validate'"),
        ("validate", "", "SOURCE"),
        ("--sigma 1 validate pmu.csv", "", "comes first"),
        ("validate three_buss", "", "three_bus"),
        ("validate missing.csv", "", "missing.csv"),
        ("validate pmu.csv --sample 10", "", "--samples"),
        ("validate pmu.csv --samples many", "", "whole number"),
        ("validate pmu.csv --sigma -1", "", "negative"),
        ("validate pmu.csv --sigma 1 2", "", "commas"),
        ("validate pmu.csv --window 500:600", "", "window"),
        ("validate pmu.csv --figures gif", "", "pdf"),
        ("validate pmu.csv --out pmu.csv/run", "", "another folder"),
        ("validate pmu.csv --processes 2", "", "--coordinator"),
        ("sweep pmu.csv", "", "--scales"),
        ("report nowhere", "", "no result"),
        ("validate study.toml", 'source = "pmu.csv"\nsampels = 5', "Did you mean 'samples'"),
        ("validate study.toml", 'source = "pmu.csv"\n[run]\nseed = 5', "no sections"),
        ("validate study.toml", 'source = "pmu.csv"\nreport = "no"', "true or false"),
        ("validate study.toml", "source = pmu.csv", "Not valid TOML"),
        ("validate study.toml", "seed = 1", "needs one of"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, folder, line, study, message):
    (folder / "study.toml").write_text(study)
    done = command(line)
    assert (done.status, done.out, done.error.count("\n")) == (2, "", 1)
    assert message in done.error
    assert {path.name for path in folder.iterdir()} == {"pmu.csv", "study.toml"}


@pytest.mark.slow
def test_strict_fails_only_where_the_analytic_theory_does(command):
    line = "validate three_bus --noise sensor --window 0:0.1 --tolerance 0.02 --no-report"  # 9 pairs
    assert command(line).status == 0
    assert command(f"{line} --strict").status == 1


def test_a_folder_belongs_to_one_study(command, folder):
    command(f"validate {QUICK} --out run")
    before = (folder / "run" / "arrays.npz").read_bytes()
    for other in (f"validate {QUICK} --seed 1", f"sweep {QUICK} --scales 1"):
        refused = command(f"{other} --out run")
        assert refused.status == 2
        assert "--overwrite" in refused.error
    assert (folder / "run" / "arrays.npz").read_bytes() == before
    assert command(f"sweep {QUICK} --scales 1 --out run --overwrite").status == 0
    assert koopjax.load("run").levels.tolist() == [1]


def test_without_out_no_command_is_refused_and_nothing_is_replaced(command, folder):
    for flags in ("", "--seed 1", "--samples 100"):
        assert command(f"validate {QUICK} {flags}").status == 0
    assert sorted(koopjax.load(run).samples for run in (folder / "out").iterdir()) == [100, 500, 500]


@pytest.mark.slow
def test_inspect_ends_with_a_command_that_runs(command):
    last = command("inspect pmu.csv --window 60:70").out.splitlines()[-1]
    assert command(f"{last.partition('koopjax ')[2]} --no-report").status == 0


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "koopjax", "validate", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "--sigma" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported
    assert imported.isdisjoint({"jax", "numpy", "pandas", "matplotlib"})


def help_text(command, capsys, line):
    with pytest.raises(SystemExit) as stop:
        command(line)
    assert stop.value.code == 0
    return " ".join(capsys.readouterr().out.split())


def test_the_first_help_maps_each_question_to_its_command(command, capsys):
    text = help_text(command, capsys, "")
    assert "budget How good must the sensors be?" in text
    for name, declared in interface.COMMANDS.items():
        assert f"{name} {declared.summary}" in text


@pytest.mark.parametrize("name", interface.COMMANDS)
def test_a_commands_help_lists_its_flags_and_its_examples_parse(command, capsys, name):
    declared = interface.COMMANDS[name]
    words = help_text(command, capsys, f"{name} --help").replace(",", " ").split()
    assert {flag.spelling for flag in declared.options.values()} <= set(words)
    for example in declared.examples:
        assert parse(shlex.split(example)[1:]).command is declared


@pytest.mark.parametrize(("encoding", "plus_minus"), [("cp1252", "±"), ("ascii", "+/-")])
def test_output_that_lacks_a_character_gets_ascii_for_it(environment, encoding, plus_minus):
    words = [sys.executable, "-m", "koopjax", "validate", "δ→±.toml"]
    done = subprocess.run(words, env=environment | {"PYTHONIOENCODING": encoding}, capture_output=True)
    assert done.returncode == 2
    assert done.stderr.decode(encoding).startswith(f"koopjax: delta->{plus_minus}.toml: Cannot be read")
