"""The cache folder stays intact, small and private."""

import os
import subprocess
import sys
import zlib

import jax
import pyarrow as pa
import pytest

from hetinc.runtime import cache

PROGRAM = "import hetinc, jax, sys; hetinc.enable_cache(sys.argv[1]); print(jax.jit(lambda x: 2 * x)(21))"


@pytest.fixture
def enable(tmp_path, monkeypatch):
    monkeypatch.setattr(jax.config, "update", lambda *_: None)  # it would outlast the test
    monkeypatch.delenv("JAX_COMPILATION_CACHE_MAX_SIZE", raising=False)
    return lambda: cache.enable_cache(tmp_path)


def entry(folder, number, contents):
    path = folder / f"jit_step-{number:064x}-cache"
    path.write_bytes(contents)
    return path


@pytest.mark.parametrize("compress", [zlib.compress, lambda raw: pa.compress(raw, "zstd", asbytes=True)])
def test_only_damaged_entries_are_removed(enable, tmp_path, compress):
    whole = compress(bytes(range(256)) * 50)
    kept = entry(tmp_path, 0, whole)
    later = entry(tmp_path, 1, whole)
    for number, cut in enumerate([b"", whole[:3], whole[:-1], bytes(len(whole))], start=2):
        entry(tmp_path, number, cut)
    own = tmp_path / "my-cache"
    own.write_text("notes")
    enable()
    assert set(tmp_path.glob("*-cache")) == {kept, later, own}
    later.write_bytes(whole[:40])
    enable()
    assert set(tmp_path.glob("*-cache")) == {kept, own}


def test_the_least_recently_used_entries_are_removed_beyond_the_size_limit(enable, tmp_path, monkeypatch):
    whole = zlib.compress(b"program")
    paths = [entry(tmp_path, number, whole) for number in range(4)]
    enable()
    for path, used in zip(paths, [9, 2, 3, 8], strict=True):
        os.utime(path, (used, 1))
    monkeypatch.setattr(cache, "_remove_damaged", lambda _: None)  # its reading would count as use
    monkeypatch.setattr(cache, "MAX_BYTES", 2 * len(whole))
    enable()
    assert [path.exists() for path in paths] == [True, False, False, True]


@pytest.mark.slow
def test_jax_writes_a_damaged_program_again_without_complaint(tmp_path):
    command = [sys.executable, "-W", "error", "-c", PROGRAM, tmp_path]
    subprocess.run(command, check=True)
    (path,) = tmp_path.glob("*lambda*-cache")
    path.write_bytes(path.read_bytes()[:100])
    assert subprocess.run(command, check=True, capture_output=True).stdout.strip() == b"42"
    assert path.stat().st_size > 100


@pytest.fixture
def user_without_home(enable, monkeypatch):
    def no_home():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setattr(cache.Path, "home", no_home)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)


def test_a_user_without_a_home_gets_the_folder_that_is_set(user_without_home, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    assert cache.enable_cache() == tmp_path


def test_a_user_without_a_home_gets_a_private_folder_by_default(user_without_home, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    assert cache.enable_cache().stat().st_mode & 0o077 == 0
