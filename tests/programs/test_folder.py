"""The folder of programs is private and bounded, and no fault of it costs more than time."""

import errno
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from mdjax._programs import folder

NAME = "a" * 64 + ".xla"


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("MDJAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def test_where_it_is_and_how_it_is_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    for word in ("off", "0", "False"):
        monkeypatch.setenv("MDJAX_CACHE", word)
        folder.write(NAME, b"content")
        assert folder.read(NAME) is None and not any(tmp_path.iterdir())
    monkeypatch.delenv("MDJAX_CACHE")
    folder.write(NAME, b"content")
    assert (tmp_path / ".cache/mdjax-programs" / NAME).exists()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert folder.location() == tmp_path / "other/mdjax-programs"


def test_only_its_user_can_write_to_it(place):
    folder.write(NAME, b"content")
    assert [stat.S_IMODE(x.stat().st_mode) for x in (place, place / NAME)] == [0o700, 0o600]
    for path in (place / NAME, place):
        assert folder.read(NAME) == b"content"
        path.chmod((mode := path.stat().st_mode) | 0o020)
        assert folder.read(NAME) is None
        path.chmod(mode)


def test_the_folder_of_another_user_is_left_alone(place, monkeypatch):
    folder.write(NAME, b"content")
    monkeypatch.setattr(os, "geteuid", lambda: place.stat().st_uid + 1)
    folder.write("b" + NAME[1:], b"content")
    assert folder.read(NAME) is None and os.listdir(place) == [NAME]


def test_a_damaged_or_renamed_file_is_not_read(place):
    folder.write(NAME, bytes(range(256)))
    whole = (place / NAME).read_bytes()
    (place / (other := "b" + NAME[1:])).write_bytes(whole)
    assert folder.read(other) is None
    for damaged in (b"", whole[:-1], whole + b"0", whole[:40] + b"\xff\xff" + whole[42:]):
        (place / NAME).write_bytes(damaged)
        assert folder.read(NAME) is None


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("step", ["mkdir", "open", "replace"])
def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(place, monkeypatch, step, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    folder.write(NAME, b"old")
    with monkeypatch.context() as patch:
        patch.setattr(os, step, fail)
        patch.setenv("MDJAX_CACHE", str(place / "new" if step == "mkdir" else place))
        folder.write(NAME, b"new")
    assert folder.read(NAME) == b"old" and os.listdir(place) == [NAME]


def test_readers_see_whole_files_while_others_write():
    contents = [os.urandom(200_000) for _ in range(4)]
    folder.write(NAME, contents[0])

    def work(k):
        folder.write(NAME, contents[k % 4])
        return folder.read(NAME)

    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(work, range(40))) <= set(contents)


def test_the_files_unused_for_longest_go_and_the_users_own_stay(place, monkeypatch):
    monkeypatch.setattr(folder, "LIMIT", 20_000)
    names = [f"{k:064x}.xla" for k in range(40)]
    place.mkdir(0o700)
    (place / "notes.txt").write_bytes(bytes(50_000))
    for k, name in enumerate(names):
        folder.write(name, os.urandom(1000))
        os.utime(place / name, (k, k))
        assert folder.read(names[0]) is not None
        assert sum(x.stat().st_size for x in place.glob("*.xla")) <= 20_000
    assert {"notes.txt", names[0], names[-1]} <= set(os.listdir(place))
    assert names[1] not in os.listdir(place)
