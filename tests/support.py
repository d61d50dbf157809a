"""Reference values and data sets that the tests share."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the paper's data are not here")


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())
