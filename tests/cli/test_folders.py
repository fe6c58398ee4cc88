"""What the commands do with files that are there already."""

import shutil
from pathlib import Path

import pytest

import koopjax
from koopjax._cli.outputs import default_folder

STORED = Path(__file__).parents[1] / "results" / "format_1"
MODES = "--window 60.1:66 --no-report"


@pytest.fixture
def no_work(monkeypatch):
    for name in ("validate", "sweep", "modes", "budget"):
        monkeypatch.setattr(koopjax, name, pytest.fail, raising=False)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("modes", "channels.csv"),
        ("budget", "budget.csv"),
        ("validate", "elements.csv"),
        ("validate --eigenvectors", "eigenvectors.csv"),
        ("sweep", "levels.csv"),
    ],
)
def test_the_input_is_never_written_over(command, folder, no_work, line, name):
    content = (folder / "pmu.csv").rename(name).read_bytes()
    done = command(f"{line} {name} --out . --overwrite")
    assert (done.status, done.out) == (2, "")
    assert f"{name} is the input" in done.error
    assert (folder / name).read_bytes() == content


@pytest.mark.parametrize("name", ["summary.json", "checkpoint.npz", "report.html", "figures/record.svg"])
def test_a_clash_is_refused_before_the_work(command, folder, no_work, name):
    (folder / "figures").mkdir()
    (folder / name).write_text("mine")
    done = command("validate pmu.csv --out . --overwrite --figures svg")
    assert (done.status, done.error.count("\n")) == (2, 1)
    assert name in done.error
    assert (folder / name).read_text() == "mine"


def test_a_folder_with_unrelated_files_stays_usable(command, folder):
    (folder / "figures").mkdir()
    names = ("report.html", "figures/record.svg", "checkpoint.npz", "elements.csv", ".lock")
    for name in names:
        (folder / name).write_text("mine")
    for _ in range(2):
        done = command(f"modes pmu.csv {MODES} --out .")
        assert done.status == 0
        assert done.out.endswith("\nResults are in .\n")
    assert [(folder / name).read_text() for name in names] == ["mine"] * len(names)


def test_modes_keeps_the_checkpoint_of_a_stopped_run_unless_told(command, folder):
    (folder / "run").mkdir()
    checkpoint = Path(shutil.copy(STORED / "validate" / "checkpoint.npz", folder / "run"))
    refused = command(f"modes pmu.csv {MODES} --out run")
    assert (refused.status, checkpoint.exists()) == (2, True)
    assert "another study" in refused.error
    assert command(f"modes pmu.csv {MODES} --out run --overwrite").status == 0
    assert not checkpoint.exists()


def test_the_results_of_another_record_are_refused_before_the_work(command, no_work):
    shutil.copytree(STORED / "modes", "run")
    assert "differs in its record" in command("modes pmu.csv --out run").error


def test_other_settings_are_refused_too(command):
    assert command(f"modes pmu.csv {MODES} --out run").status == 0
    assert "differs in its level" in command(f"modes pmu.csv {MODES} --level 0.9 --out run").error


@pytest.mark.parametrize("kind", ["validate", "sweep", "modes", "budget"])
def test_a_clash_with_any_table_is_refused_before_the_work(command, folder, no_work, kind):
    result = koopjax.load(STORED / kind)
    switch = "--eigenvectors" if result.settings.get("eigenvectors") else ""
    for name in result.tables():
        (folder / name).mkdir()
        (folder / name / f"{name}.csv").write_text("mine")
        done = command(f"{kind} pmu.csv {switch} --no-report --out {name}")
        assert done.status == 2
        assert f"{name}.csv" in done.error


def test_a_study_keeps_the_default_folder_that_release_1_gave_it():
    record = koopjax.load(STORED / "validate").record
    for more in ({}, {"distribution": "gaussian"}):
        assert default_folder("validate", "a", record, {"seed": 3} | more).name == "a-validate-42af04"


def test_an_example_replaces_only_an_untouched_example(command, folder):
    mine = (folder / "pmu.csv").read_bytes()
    assert "pmu.csv is not a file that koopjax wrote" in command("example ringdown").error
    assert (folder / "pmu.csv").read_bytes() == mine
    path = folder / "data" / "made.csv"
    assert command(f"example ambient --out {path}").status == 0
    assert command(f"example ringdown --out {path}").status == 0
    assert list(path.parent.iterdir()) == [path]
    path.write_text(path.read_text().replace("\n0.03333,", "\n0.03334,"))
    assert command(f"example ringdown --out {path}").status == 2
