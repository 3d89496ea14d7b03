"""CSV files of points and results, in the forms that scripts and spreadsheets write."""

import codecs
import csv
import io
import math
import os
import re
from pathlib import Path
from typing import Any

from .containers import is_id_name

_DELIMITERS = (",", ";", "\t", "|", " ")
_MISSING = re.compile(r"|-?nan|na|n/a|null|none|[+-]?inf(inity)?|#[a-z/0-9]+[!?]?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_MAY_BE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ID = re.compile(r"(\d+)([.,]0{1,2})?")

Line = tuple[int, list[str]]
"""A line's number and its cells."""


def write_csv(path: str | os.PathLike[str], columns: dict[str, Any]) -> None:
    with Path(path).expanduser().open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(zip(*(each.tolist() for each in columns.values()), strict=True))


def read_csv(path: str | os.PathLike[str]) -> tuple[list[int], dict[str, list[float]]]:
    """Return the ids, and the other columns by name, with NaN where a run failed."""
    delimiter, header, lines = _table(path, _text(Path(path).expanduser().read_bytes()))
    named = [name for name in header if name]
    if len(set(named)) < len(named) or sum(map(is_id_name, named)) > 1:
        raise ValueError(f"{path}: the header {named} repeats a column. Give each its own name.")
    columns: dict[str, list[tuple[int, str]]] = {name: [] for name in named}
    for number, cells in lines:
        if any(cell for place, cell in enumerate(cells) if not "".join(header[place : place + 1])):
            raise ValueError(
                f"{path}, line {number}: {cells} has a cell in a column without a name. Name every "
                "column, and write numbers with a decimal point."
            )
        for name, cell in zip(header, cells + [""] * len(header), strict=False):
            if name:
                columns[name].append((number, cell))
    ids = [_id(path, *cell) for cell in columns.pop(next(filter(is_id_name, named)))]
    mark = _decimal_mark(path, delimiter, [cell for each in columns.values() for cell in each])
    return ids, {
        name: [_number(path, name, mark, *cell) for cell in cells]
        for name, cells in columns.items()
    }


def _text(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    # Numbers are ASCII in any code page.
    return data.decode("utf-8-sig", errors="replace").rstrip("\x1a")


def _table(path: Any, text: str) -> tuple[str, list[str], list[Line]]:
    """The header is the first line with a column of ids. Titles above it and comments are left."""
    for delimiter in _DELIMITERS if "\0" not in text else ():
        file = io.StringIO(text, newline=None)
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        for place, (_, header) in enumerate(lines):
            if any(map(is_id_name, header)) and sum(map(bool, header)) > 1:
                rest = [line for line in lines[place + 1 :] if any(line[1]) and line[1] != header]
                return delimiter, header, [line for line in rest if line[1][0][:2] != "# "]
    raise ValueError(
        f"{path} has no header with a column called `id` and a column of values. Save it as CSV, "
        "with a first line such as `id,value`."
    )


def _id(path: Any, line: int, cell: str) -> int:
    if not (found := _ID.fullmatch(cell)):
        raise ValueError(
            f"{path}, line {line}: the id {cell!r} is not a plain whole number. Remove any totals, "
            "notes and thousands separators."
        )
    return int(found[1])


def _decimal_mark(path: Any, delimiter: str, cells: list[tuple[int, str]]) -> str:
    """Take the mark that some number proves. 1,234 alone could be either, so it is refused."""
    marked = [(line, cell) for line, cell in cells if _NUMBER.fullmatch(cell)]
    marked = [(line, cell) for line, cell in marked if "," in cell or "." in cell]
    for _, cell in marked:
        if not _MAY_BE_GROUPED.fullmatch(cell):
            return "," if "," in cell else "."
    for line, cell in marked:
        if "," in cell or delimiter == ";":
            raise ValueError(
                f"{path}, line {line}: {cell!r} may have a decimal mark or a thousands separator. "
                "Save the numbers with all their digits, and without separators."
            )
    return "."


def _number(path: Any, name: str, mark: str, line: int, cell: str) -> float:
    if _MISSING.fullmatch(cell):
        return math.nan
    text = cell.replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(text) or ("." if mark == "," else ",") in text:
        raise ValueError(
            f"{path}, line {line}: {cell!r} in the column {name!r} is not a plain number with the "
            f"decimal mark {mark!r}. Remove units, separators and columns that are no outputs, and "
            "leave the cell of a failed run empty."
        )
    return float(text.replace(",", ".").lower().replace("d", "e"))
