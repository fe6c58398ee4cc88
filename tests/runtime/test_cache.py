"""The folder of compiled programs: who may write to it, its size, and damage."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from koopjax import InputError
from koopjax._cli import process
from koopjax._runtime import cache
from koopjax._runtime.cache import DiskCache, enable_cache


@pytest.fixture(autouse=True)
def cache_is_off(monkeypatch):
    monkeypatch.setattr(cache, "_active", None)


@pytest.fixture
def store(tmp_path):
    return DiskCache(tmp_path)


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda content: content[:-1], lambda content: content[:-1] + b"?"],
    ids=["empty", "cut short", "one byte changed"],
)
def test_a_damaged_entry_is_missing_until_it_is_written_again(store, damage):
    store.write("key", b"program")
    (path,) = store.folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert store.read("key") is None
    store.write("key", b"program")
    assert store.read("key") == b"program"


def test_an_entry_is_not_taken_for_that_of_another_key(store):
    store.write("one", b"first")
    store._path("one").rename(store._path("two"))
    assert store.read("two") is None


def test_an_entry_that_others_could_have_written_is_ignored(store, monkeypatch):
    store.write("key", b"program")
    store._path("key").chmod(0o620)
    assert store.read("key") is None
    store._path("key").chmod(0o600)
    assert store.read("key") == b"program"
    another_user = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: another_user)
    assert store.read("key") is None


def test_the_least_recently_used_entries_go_and_other_files_stay(tmp_path):
    store = DiskCache(tmp_path, max_bytes=3500)
    (tmp_path / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        store.write(key, bytes(1000))
        os.utime(store._path(key), (age, age))
    store.read("a")
    store.write("d", bytes(1000))
    assert [key for key in "abcd" if store.read(key)] == ["a", "c", "d"]
    assert (tmp_path / "notes.txt").exists()


def test_readers_beside_writers_get_whole_entries(store):
    versions = [bytes([number]) * 100_000 for number in range(4)]

    def write_and_read(step):
        store.write("key", versions[step % 4])
        return store.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(100))) <= set(versions)
    assert len(list(store.folder.iterdir())) == 1


def test_a_folder_that_has_gone_is_no_error(tmp_path):
    store = DiskCache(tmp_path / "gone")
    store.write("key", b"program")
    assert store.read("key") is None


def test_the_default_folder_is_made_private(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert enable_cache() == cache.active_cache().folder == tmp_path / "koopjax"
    assert (tmp_path / "koopjax").stat().st_mode & 0o777 == 0o700


def test_an_unusable_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    tmp_path.chmod(0o777)
    for folder, cause in [(tmp_path, "other users"), (tmp_path / "file", "Cannot make"), (True, "a path")]:
        with pytest.raises(InputError, match=cause):
            enable_cache(folder)
    assert cache.active_cache() is None


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, "koopjax"),
        ({"JAX_COMPILATION_CACHE_DIR": "elsewhere"}, "elsewhere"),
        ({"JAX_COMPILATION_CACHE_DIR": "open"}, None),
        ({"JAX_ENABLE_COMPILATION_CACHE": "False"}, None),
    ],
)
def test_the_command_follows_the_variables_of_jax(tmp_path, monkeypatch, variables, expected):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)} | variables)
    process.use_compilation_cache()
    assert cache.active_cache() == (expected and DiskCache(tmp_path / expected))
