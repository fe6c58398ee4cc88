"""koopjax replaces or deletes only what it wrote."""

import dataclasses
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import koopjax
from koopjax import InputError, plots
from koopjax._storage.files import check_free, remove_files, write_files
from koopjax._storage.identity import check_same, identify
from koopjax._storage.ownership import LEDGER, REPORT_FILES

STORED = Path(__file__).parents[1] / "results" / "format_1"
KINDS = ("validate", "sweep", "modes", "budget")
SAVED = ("summary.json", "arrays.npz", "budget.csv")


@pytest.fixture(scope="module")
def result():
    return koopjax.load(STORED / "budget")


@pytest.fixture(scope="module")
def drawn(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("drawn")
    result.save(folder)
    plots.report(result, folder, ["pdf", "svg"])
    return folder


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".koopjax"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def of_release_1(kind, folder):
    shutil.copytree(Path(__file__).parent / "tables_of_release_1" / kind, folder, copy_function=shutil.copy)
    return shutil.copytree(STORED / kind, folder, copy_function=shutil.copy, dirs_exist_ok=True)


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("saved_before", [False, True])
@pytest.mark.parametrize("content", [b"my notes", b'{"format": 1, "tables": ["mine.csv"]}'])
def test_a_users_file_with_one_of_our_names_is_refused(result, tmp_path, name, saved_before, content):
    if saved_before:
        result.save(tmp_path)
    (tmp_path / name).write_bytes(content)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name} (has changed|is not a file that koopjax wrote)"):
        result.save(tmp_path)
    assert contents(tmp_path) == before


def test_unrelated_files_stay_and_so_does_an_edited_table_that_is_no_longer_needed(result, tmp_path):
    mine = {".lock": b"pid 7", ".budget.csv.part": b"x", "notes.csv": b"a,b", "levels.csv": b"mine"}
    for name, content in mine.items():
        (tmp_path / name).write_bytes(content)
    koopjax.load(STORED / "validate").save(tmp_path)
    with (tmp_path / "elements.csv").open("ab") as stream:
        stream.write(b"checked by hand")
    result.save(tmp_path)
    result.save(tmp_path)
    assert contents(tmp_path).keys() == {*mine, *SAVED, "elements.csv"}
    assert contents(tmp_path).items() >= mine.items()


@pytest.mark.parametrize("target", ["copy.csv", "nowhere.csv", "."])
def test_a_link_is_neither_followed_nor_replaced(result, tmp_path, target):
    result.save(tmp_path)
    (tmp_path / "budget.csv").rename(tmp_path / "copy.csv")
    (tmp_path / "budget.csv").symlink_to(target)
    with pytest.raises(InputError, match=r"budget\.csv is a link"):
        result.save(tmp_path)
    assert remove_files(tmp_path, ["*.csv"]) == []


def test_a_hard_link_keeps_its_content(result, tmp_path):
    result.save(tmp_path)
    os.link(tmp_path / "budget.csv", tmp_path / "kept.csv")
    before = (tmp_path / "kept.csv").read_bytes()
    dataclasses.replace(result, sigma=2 * result.sigma).save(tmp_path)
    assert (tmp_path / "kept.csv").read_bytes() == before != (tmp_path / "budget.csv").read_bytes()


def test_our_own_file_is_kept_while_it_is_the_input(result, tmp_path):
    result.save(tmp_path / "run")
    (tmp_path / "link.npz").symlink_to(tmp_path / "run" / "arrays.npz")
    record = koopjax.read(tmp_path / "link.npz", variable="record_values", dt=0.1)
    with pytest.raises(InputError, match=r"arrays\.npz is the input"):
        dataclasses.replace(result, record=record).save(tmp_path / "run")


def test_a_truncated_result_can_be_written_again(result, tmp_path):
    for name in ("summary.json", "arrays.npz"):
        result.save(tmp_path)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:150])
        result.save(tmp_path)
        assert koopjax.load(tmp_path).subject == result.subject


@pytest.mark.parametrize("renames", range(4))
@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_crash_between_renames_leaves_every_file_ours(result, tmp_path, monkeypatch, renames, has_ledger):
    folder = of_release_1("validate", tmp_path / "run")
    if has_ledger:
        koopjax.load(folder).save(folder)
    replace, allowed = Path.replace, iter(range(renames))

    def failing(path, target):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", failing)
        result.save(folder)
    (folder / f".{16 * 'a'}.koopjax-part").touch()
    result.save(folder)
    assert contents(folder).keys() == {*SAVED, "checkpoint.npz"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_folder_of_release_1_is_ours(kind, tmp_path):
    folder = of_release_1(kind, tmp_path / "run")
    assert len(remove_files(folder, ["*"])) >= 3
    assert not contents(folder)


@pytest.mark.parametrize(
    ("change", "days_later"),
    [
        (lambda _: b"time,V1\r\n0,1\r\n", 0),
        (lambda content: content + b"my note\n", 0),
        (lambda content: content.replace(b"\r\n", b",mine\r\n"), 0),
        (lambda content: content.replace(b"1", b"2"), 1),
    ],
)
def test_a_changed_table_of_release_1_is_not(tmp_path, change, days_later):
    path = of_release_1("modes", tmp_path / "run") / "channels.csv"
    path.write_bytes(change(path.read_bytes()))
    os.utime(path, (0, path.stat().st_mtime + 86_400 * days_later))
    with pytest.raises(InputError, match=r"channels\.csv is not a file that koopjax wrote"):
        check_free(path.parent, ["modes.csv", "channels.csv"])


@pytest.mark.parametrize("lost", [[], [LEDGER], [LEDGER, "report.html"]])
@pytest.mark.parametrize("mine", ["record.png", "record.pdf", "record.svg"])
def test_a_report_is_ours_with_or_without_a_ledger_but_for_a_users_figure(
    result, drawn, tmp_path, lost, mine
):
    folder = shutil.copytree(drawn, tmp_path / "run")
    for name in lost:
        (folder / name).unlink()
    check_free(folder, contents(folder))
    Figure().savefig(folder / "figures" / mine, dpi=200)
    with pytest.raises(InputError, match=mine):
        plots.report(result, folder, ["pdf", "svg"])
    remove_files(folder, REPORT_FILES)
    assert contents(folder).keys() == {*SAVED, f"figures/{mine}"}


@pytest.mark.parametrize("name", ["report.html", "figures", LEDGER])
def test_a_report_is_refused_before_it_is_drawn(result, tmp_path, monkeypatch, name):
    (tmp_path / name).write_text("mine")
    monkeypatch.setattr(Figure, "__init__", pytest.fail)
    with pytest.raises(InputError, match=f"{name} is not a"):
        plots.report(result, tmp_path)


def test_a_checkpoint_goes_beside_a_users_summary_but_never_over_their_archive(tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    values = koopjax.load(STORED / "validate").record
    koopjax.validate(values, 0.01, samples=20, eigenvalues=False, checkpoint=tmp_path)
    np.savez(tmp_path / "checkpoint.npz", weights=np.arange(3))
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"checkpoint\.npz has changed"):
        koopjax.validate(values, 0.01, checkpoint=tmp_path, overwrite=True, progress=pytest.fail)
    assert contents(tmp_path) == before


def test_a_failed_write_replaces_nothing(tmp_path):
    write_files(tmp_path, {"a.csv": b"old"})

    def full(*_):
        raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        write_files(tmp_path, {"a.csv": b"new", "b.csv": full})
    assert contents(tmp_path) == {"a.csv": b"old"}


@pytest.mark.parametrize(
    ("default", "other"),
    [({"gain": None}, 0.01), ({"distribution": "gaussian"}, "laplace"), ({"model": "auto"}, "stochastic")],
)
def test_a_later_option_makes_another_study_only_when_it_is_set(tmp_path, default, other):
    (name,) = default
    old, changed = (identify("modes", "hash", {"dt": 0.1} | more) for more in ({}, {name: other}))
    assert identify("modes", "hash", {"dt": 0.1} | default) == old
    check_same(tmp_path, old, old | {"seed": 0})
    for stored, asked in ((old, changed), (changed, old)):
        with pytest.raises(InputError, match=f"differs in its {name}"):
            check_same(tmp_path, stored, asked)
