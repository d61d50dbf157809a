"""The bar is drawn while the fit itself can draw nothing."""

import threading
import time

import jax
import numpy as np

from mdjax import _progress as progress
from mdjax._arrays import compiled
from mdjax._progress import Progress


def wait_for(text, capsys):
    shown, end = "", time.monotonic() + 60
    while text not in shown and time.monotonic() < end:
        time.sleep(0.01)
        shown += capsys.readouterr().err
    assert text in shown


def test_it_says_when_jax_is_compiling_and_leaves_no_thread(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.01)
    with Progress(True):
        wait_for("starting", capsys)
        with Progress(True, 7, "step") as inner:
            inner.update(3, -1.5)
            wait_for("3/7", capsys)
            jax.jit(lambda: wait_for("best -1.5000, compiling", capsys))()
        wait_for("best -1.5000]", capsys)
        assert sum(thread.name == "mdjax progress" for thread in threading.enumerate()) == 1
    assert not any(thread.name == "mdjax progress" for thread in threading.enumerate())


def test_any_long_wait_shows_unless_its_job_was_told_not_to(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.01)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_watched", lambda: True)
    compiled(lambda x: (wait_for("mdjax [00:0", capsys), x)[1])(np.ones(1))
    compiled(lambda x: (wait_for("compiling", capsys), x)[1])(np.ones(1))
    capsys.readouterr()
    with Progress(False):
        compiled(lambda x: (time.sleep(0.05), x)[1])(np.ones(1))
    assert capsys.readouterr().err == ""
