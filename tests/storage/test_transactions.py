"""A save changes all of its files or none, whatever their names."""

import errno
import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from koopjax import InputError
from koopjax._storage import files
from koopjax._storage.codec import decode
from koopjax._storage.files import remove_files, write_files
from koopjax._storage.identity import stored_identity
from koopjax._storage.ownership import LEDGER

OLD = {"a.csv": b"old a", "b.csv": b"old b", "stale.csv": b"old", "summary.json": b"old summary"}
NEW = {"a.csv": b"new a", "added.csv": b"new", "b.csv": b"new b", "summary.json": b"new summary"}


def snapshot(folder):
    paths = (path for path in folder.iterdir() if path.name != ".koopjax-lock")
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def lock(patch, is_locked, error=None):
    """Refuse to rename a file or to rename another over it, as Windows does while Excel has it open."""
    replace = os.replace

    def refusing(source, target):
        if is_locked(Path(source).name) or is_locked(Path(target).name):
            raise error or PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    patch.setattr(os, "replace", refusing)


def no_links(*_):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("locked", [LEDGER, *OLD])
def test_a_locked_file_is_named_and_nothing_changes(tmp_path, monkeypatch, locked, has_links):
    write_files(tmp_path, OLD)
    before = snapshot(tmp_path)
    with monkeypatch.context() as patch:
        lock(patch, lambda name: name == locked)
        if not has_links:
            patch.setattr(os, "link", no_links)
        with pytest.raises(InputError, match=f"{locked}: it is open in another program.*unchanged. Close it"):
            write_files(tmp_path, NEW, ["*.csv"])
    assert snapshot(tmp_path) == before
    assert write_files(tmp_path, NEW, ["*.csv"]) == ["stale.csv"]
    assert {name: entry[0] for name, entry in snapshot(tmp_path).items() if name != LEDGER} == NEW


def test_on_windows_a_lock_is_found_before_any_rename(tmp_path, monkeypatch):
    write_files(tmp_path, OLD)
    before = snapshot(tmp_path)
    open_path = Path.open

    def refusing(path, mode="r", *rest, **options):
        if path.name == "b.csv" and "+" in mode:
            raise PermissionError(errno.EACCES, "Permission denied")
        return open_path(path, mode, *rest, **options)

    monkeypatch.setattr(files, "_OPEN_FILES_ARE_LOCKED", True)
    monkeypatch.setattr(Path, "open", refusing)
    monkeypatch.setattr(os, "replace", lambda *_: pytest.fail("A file was renamed."))
    with pytest.raises(InputError, match=r"b\.csv: it is open in another program"):
        write_files(tmp_path, NEW)
    assert snapshot(tmp_path) == before


def test_an_interruption_changes_nothing(tmp_path, monkeypatch):
    write_files(tmp_path, OLD)
    before = snapshot(tmp_path)
    lock(monkeypatch, lambda name: name == "b.csv", KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        write_files(tmp_path, NEW)
    assert snapshot(tmp_path) == before


def test_a_file_that_cannot_be_put_back_is_named_and_stays_replaceable(tmp_path, monkeypatch):
    write_files(tmp_path, OLD)
    replaced = tmp_path / "a.csv"
    with monkeypatch.context() as patch:
        lock(patch, lambda name: name in ("a.csv", "b.csv") and replaced.read_bytes() == NEW["a.csv"])
        with pytest.raises(InputError, match=r"mixes old and new results, because a\.csv could not"):
            write_files(tmp_path, NEW)
    write_files(tmp_path, OLD)
    assert replaced.read_bytes() == OLD["a.csv"]


@pytest.mark.parametrize("has_ledger", [True, False])
def test_a_new_kind_of_result_with_new_tables_needs_no_list(tmp_path, has_ledger):
    def write_summary(stream, digests):
        summary = {"format": 1, "kind": "new_kind", "record": {}, "input_hash": "0", "settings": {"span": 3}}
        stream.write(json.dumps(summary | {"table_hashes": dict(digests)}, indent=1).encode())

    write_files(tmp_path, {"unheard_of.csv": b"x\r\n1\r\n", "summary.json": write_summary})
    (tmp_path / "mine.csv").write_bytes(b"x\r\n1\r\n")
    if not has_ledger:
        (tmp_path / LEDGER).unlink()
    assert stored_identity(tmp_path) == {"command": "new_kind", "record": "0", "span": 3}
    assert remove_files(tmp_path, ["*.csv"]) == ["unheard_of.csv"]


def test_a_field_that_an_older_result_lacks_can_be_derived():
    @dataclass
    class Stored:
        double: int = field(default=0, metadata={"if_missing": lambda values: 2 * values["single"]})
        single: int = 0

    assert decode(Stored, {"single": 2}, {}) == Stored(4, 2)
    assert decode(Stored, {"single": 2, "double": 1}, {}) == Stored(1, 2)
