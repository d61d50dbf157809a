"""The code in the README, the manual and the docstrings runs, and prints what it says."""

import doctest
import importlib
import inspect
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import mdjax as md

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text())
]


class Finder(doctest.DocTestFinder):
    """A public class reports a public module, so doctest would not look inside it."""

    def _from_module(self, module, thing):
        if inspect.isclass(thing):
            return f"\nclass {thing.__name__}(" in inspect.getsource(module)
        return super()._from_module(module, thing)


def examples():
    found = {}
    for info in pkgutil.walk_packages(md.__path__, "mdjax."):
        for test in Finder().find(importlib.import_module(info.name)):
            if test.examples:
                found.setdefault(info.name, []).append(test)
    return found


EXAMPLES = examples()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), scope)
    assert scope["md"] is md


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("module", sorted(EXAMPLES))
def test_docstrings_print_what_they_say(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for test in EXAMPLES[module]:
        test.globs |= {"md": md, "jax": jax, "jnp": jnp, "np": np}
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0
