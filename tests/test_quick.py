"""The quick tests reach into every folder, and no test uses the user's folder of programs."""

import os
from pathlib import Path

from mdjax._programs import folder

TESTS = Path(__file__).parent


def test_every_folder_has_a_quick_test():
    starts = (TESTS / "quick.txt").read_text().split()
    listed = {(TESTS.parent / start.partition("::")[0]) for start in starts}
    assert all(path.exists() for path in listed)
    folders = {path if path.is_dir() else path.parent for path in listed}
    assert {path.parent for path in TESTS.rglob("test_*.py")} <= folders


def test_the_suite_has_a_folder_of_its_own(monkeypatch):
    own = folder.location()
    assert os.environ["MDJAX_CACHE"]  # which the processes that it starts inherit
    monkeypatch.delenv("MDJAX_CACHE")
    assert own != folder.location()
