"""Where the cache goes. That a second process reads it is in test_sharding.py."""

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import mdjax as md


@pytest.fixture(autouse=True)
def no_cache():
    before = {name: value for name, value in jax.config.values.items() if "cache" in name}
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def test_it_starts_after_a_compilation_and_can_be_moved(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.jit(lambda x: x + 1)(0)
    for given, folder in ((None, tmp_path / "mdjax"), (tmp_path / "a/b", tmp_path / "a/b")):
        assert md.enable_cache(given) == md.enable_cache() == str(folder)
        jax.jit(lambda x: x + 2)(0)
        assert any(folder.iterdir())


def test_a_bad_folder_is_refused_and_changes_nothing(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot be kept"):
        md.enable_cache(tmp_path / "file")
    with pytest.raises(TypeError, match="folder must be"):
        md.enable_cache(True)
    assert jax.config.jax_compilation_cache_dir is None
