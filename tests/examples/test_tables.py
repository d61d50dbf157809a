import importlib.util

import numpy as np
import pandas as pd
import pytest
from support import ROOT, SHARED, needs_shared

spec = importlib.util.spec_from_file_location("tables", ROOT / "examples" / "tables.py")
tables = importlib.util.module_from_spec(spec)
spec.loader.exec_module(tables)

PLAIN = '"id","loss","age"\n1,34.94,50\n2,1200.5,NA\n3,-1e-3,7\n'
CONTINENTAL = PLAIN.replace(",", ";").replace(".", ",")


def read(folder, content, columns=("age", "loss")):
    (folder / "claims.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return tables.read_table(folder, "claims.csv", columns)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        PLAIN.replace("id", "n\xb0").encode("cp1252"),
        CONTINENTAL,
        "sep=;\n" + CONTINENTAL.replace("1200", "1.200"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace("\n", "\r\n\r\n,,\r\n"),
        PLAIN.replace("\n", ",\r"),
        PLAIN.replace('"loss"', " Loss ").replace("NA", ""),
        PLAIN.replace("1200.5", '"1,200.5"'),
        "Claims, 2010\n\n" + PLAIN,
    ],
)
def test_every_spelling_gives_the_same_table(tmp_path, content):
    expected = pd.DataFrame({"age": [50, np.nan, 7], "loss": [34.94, 1200.5, -0.001]})
    pd.testing.assert_frame_equal(read(tmp_path, content), expected, check_exact=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("age,loss\n", "no rows"),
        ("age,cost\n1,2\n", "no column 'loss'"),
        ("age,loss,loss\n1,2,3\n", "2 columns named 'loss'"),
        ("age,loss\n1,2,5\n", "line 2 has 3 fields"),
        ("age,loss\n1,2\n\n3\n", "line 4 has 1 fields"),
        ("age,loss\n1,2\n3,$4\n", "line 3, column 'loss'.*not a number"),
        ("age;loss\n1.5;2,5\n", "one kind of decimal mark"),
        ("age;loss\n1;1.234\n", "'1.234' is ambiguous"),
        ('age,loss\n1,"1,234"\n', "'1,234' is ambiguous"),
        ("id,age,loss\n1,2,3\nTotal,2,3\n", "totals"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_file_exits_with_the_cause(tmp_path, content, message):
    with pytest.raises(SystemExit, match=message):
        read(tmp_path, content)


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(SystemExit, match=r"folder that holds claims\.csv"):
        tables.read_table(tmp_path, "claims", ["loss"])


@needs_shared
def test_agrees_with_pandas_on_the_papers_data():
    expected = pd.read_csv(SHARED / "data" / "autobi.csv", float_precision="round_trip")
    found = tables.read_table(SHARED / "data", "autobi", list(expected))
    pd.testing.assert_frame_equal(found, expected.astype(float), check_exact=True)
