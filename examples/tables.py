"""Read the examples' CSV files, however R or a spreadsheet saved them."""

import codecs
import csv
import io
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

DELIMITERS = ",;\t|"
MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}
TOTALS = {"total", "totals", "sum", "grand total"}

# A line number, and the cells on that line.
Row = tuple[int, list[str]]


def read_table(folder: str | Path, name: str, columns: Sequence[str]) -> pd.DataFrame:
    """The numeric ``columns`` of the file ``name``, as floats with NaN for missing values.

    The encoding, the delimiter and the decimal mark are detected. If the file is absent or could
    be read in two ways, the program exits with a message that says why.
    """
    path = Path(folder) / (name if Path(name).suffix else f"{name}.csv")
    try:
        delimiter, header, rows = _split(_decode(path.read_bytes()), columns)
        cells = _select(header, rows, columns)
        values = _numbers(cells, delimiter)
    except OSError as error:
        sys.exit(f"Cannot read {path}: {error.strerror}. Pass the folder that holds {path.name}.")
    except (ValueError, csv.Error) as error:
        sys.exit(f"{path}: {error}")
    width = len(columns)
    return pd.DataFrame({column: values[j::width] for j, column in enumerate(columns)})


def _decode(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("this is a workbook or an archive, not text. Save it as CSV.")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Only numbers are read, so text in a legacy code page does no harm in the other columns.
    return raw.decode(encoding, errors="replace").rstrip("\x1a")


def _split(text: str, columns: Sequence[str]) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the header and the rows below it. The header is the row with the names."""
    wanted = {column.casefold() for column in columns}
    candidates = []
    for delimiter in DELIMITERS:
        stream = io.StringIO(text, newline=None)
        reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        rows = [row for row in rows if any(row[1])]
        for position, (_, cells) in enumerate(rows[:50]):
            matches = len(wanted & {cell.casefold() for cell in cells})
            candidates.append(((matches, -position, len(cells)), delimiter, rows, position))
    if not candidates:
        raise ValueError("the file is empty.")
    _, delimiter, rows, position = max(candidates, key=lambda candidate: candidate[0])
    return delimiter, rows[position][1], rows[position + 1 :]


def _position(header: list[str], column: str) -> int:
    found = [j for j, cell in enumerate(header) if cell == column]
    found = found or [j for j, cell in enumerate(header) if cell.casefold() == column.casefold()]
    if not found:
        raise ValueError(f"there is no column {column!r}. The header has {header}.")
    if len(found) > 1:
        raise ValueError(f"there are {len(found)} columns named {column!r}. Keep one.")
    return found[0]


def _select(
    header: list[str], rows: list[Row], columns: Sequence[str]
) -> list[tuple[int, str, str]]:
    """The line, the column and the text of each wanted cell, row by row."""
    positions = [_position(header, column) for column in columns]
    width = max(j for j, cell in enumerate(header) if cell) + 1
    if not rows:
        raise ValueError("there are no rows below the header.")
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} fields, but the header has {width}. Complete or "
                "remove that line. With decimal commas, separate the fields by semicolons."
            )
    line, cells = rows[-1]
    if any(cell.casefold().rstrip(":") in TOTALS for cell in cells):
        raise ValueError(f"line {line} is a row of totals. Remove it.")
    return [
        (line, column, cells[j])
        for line, cells in rows
        for column, j in zip(columns, positions, strict=True)
    ]


def _parse(text: str, mark: str) -> float | None:
    """A cell's number under this decimal mark, or ``None`` if it is not one."""
    if text.casefold() in MISSING:
        return float("nan")
    text = text.replace("\N{MINUS SIGN}", "-")
    grouping = r"[,'\s]" if mark == "." else r"[.'\s]"
    whole = rf"\d+|[1-9]\d{{0,2}}({grouping}\d{{3}})+"
    if not re.fullmatch(rf"[-+]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", text):
        return None
    return float(re.sub(grouping, "", text).replace(mark, "."))


def _numbers(cells: list[tuple[int, str, str]], delimiter: str) -> list[float | None]:
    """Every cell under the one decimal mark that suits them all."""
    point, comma = ([_parse(text, mark) for _, _, text in cells] for mark in ".,")
    if None in point and None in comma:
        likelier = min(point, comma, key=lambda values: values.count(None))
        line, column, text = cells[likelier.index(None)]
        raise ValueError(
            f"line {line}, column {column!r}: {text!r} is not a number like the others. Write "
            "plain numbers with one kind of decimal mark, and NA where a value is missing."
        )
    if None in point or None in comma:
        return comma if None in point else point
    for line, column, text in cells:
        # Between commas, a point is a decimal point.
        if "," in text or ("." in text and delimiter != ","):
            raise ValueError(
                f"line {line}, column {column!r}: {text!r} is ambiguous, as its mark may set off "
                "decimals or thousands. Save the file with commas between fields, decimal points "
                "and no thousands separators."
            )
    return point
