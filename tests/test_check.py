"""The command that checks a device."""

import sys

import pytest

from mdjax import check
from mdjax.linalg import layout


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["check", *arguments])
    return check._main()


def test_the_accelerators_layout_passes_in_float32(monkeypatch, capsys):
    with layout.forced(True):
        assert run(monkeypatch, "--rows", "0", "--dtype", "float32") == 0
    assert capsys.readouterr().out.count(" ok\n") == 5


@pytest.mark.parametrize("error", [1e-3, float("nan")])
def test_an_error_fails_it_and_the_speed_is_still_shown(monkeypatch, capsys, error):
    monkeypatch.setattr(check, "_kernel_errors", lambda: [("a density", error)])
    monkeypatch.setattr(check, "_fit_error", lambda dtype: 0.0)
    monkeypatch.setattr(check, "_seconds", lambda *_: 0.002)
    assert run(monkeypatch, "--rows", "4000", "--dtype", "float64") == 1
    out = capsys.readouterr().out
    assert out.count("FAILED") == 1 and out.count("2.00 ms") == 4 and "4.00 ms" in out
