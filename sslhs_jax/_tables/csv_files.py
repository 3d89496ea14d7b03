"""CSV files as text, in the forms that scripts and spreadsheets write, and their numbers."""

import contextlib
import csv
import io
import itertools
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from .ids import is_id_name, is_label_name, numbers_in

_FORMULA = re.compile(r"'*\s*[=+\-@]")
"""A spreadsheet computes a cell that starts so, unless one more apostrophe marks it as text."""
_DELIMITERS = (",", ";", "\t", "|", " ")
_MISSING = re.compile(r"|-?nan|<?na>?|n/a|null|none|[+-]?inf(inity)?|#[a-z/0-9]+[!?]?", re.I)
_NUMBER = re.compile(r"[+\-\N{MINUS SIGN}]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_COMPLEX = re.compile(r"\(?[\d.eE+-]*\d[ij]\)?")
_QUANTITY = re.compile(
    r"[^\w#]{0,3}\d+([\s,.']\d{3})*([.,]\d+)?(e[+-]?\d+)?(\s?[^\d\s]+\d?)?", re.I
)
"""A number with a unit or separators, such as `$1,200` or `3.2 MPa`, but not a date or time."""
_FAILURE = re.compile(r"fail(ed|ure)?|error|diverged|crashed|time[d ]*out", re.I)
_BOOLEANS = {"true": True, "false": False}
_MAY_BE_GROUPED = re.compile(r"[+\-\N{MINUS SIGN}]?[1-9]\d{0,2}[.,]\d{3}")
_NO_NAME = re.compile(r"#|Unnamed: \d+|\.\.\.\d+")
"""What spreadsheets, pandas and R call a column of row numbers."""

Line = tuple[int, list[str]]
"""A line's number and its cells."""


def write_csv(path: str | os.PathLike[str], columns: dict[str, Any]) -> None:
    with Path(path).expanduser().open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(f"'{name}" if _FORMULA.match(name) else name for name in columns)
        writer.writerows(zip(*(each.tolist() for each in columns.values()), strict=True))


class Sheet:
    """The columns of a file, as text. One without a name is found under its position, from 0."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self._delimiter, header, lines = _table(path, _text(path))
        if not lines:
            raise ValueError(f"{path} has a header, but no rows. Have the jobs ended?")
        named = [name for name in header if name]
        if len(set(named)) < len(named):
            raise ValueError(
                f"{path}: the header {named} repeats a name. Give each column its own."
            )
        self._line_numbers, rows = zip(*lines, strict=True)
        padded = enumerate(itertools.zip_longest(header, *rows, fillvalue=""))
        self.columns: dict[Any, list[str]] = {name or at: cells for at, (name, *cells) in padded}
        for key, cells in self.columns.items():
            # Cells past the header are notes, or else parts of values that a delimiter cut in two.
            is_stray = named and isinstance(key, int) and key > header.index(named[0])
            if is_stray and any(cells) and (self._delimiter == " " or not self.is_text(key)):
                cell = next(filter(None, cells))
                raise self._error(
                    cells.index(cell),
                    f"{cell!r} is in a column without a name. Name every column, quote text, and "
                    "write numbers with a decimal point.",
                )

    def is_empty(self, name: Any) -> bool:
        """Whether a column holds no more than an output would if every run had failed."""
        return all(_MISSING.fullmatch(c) or _FAILURE.fullmatch(c) for c in self.columns[name])

    def is_text(self, name: Any) -> bool:
        """Whether a column holds remarks. Numbers with units must not be dropped as such."""
        cells = [cell for cell in self.columns[name] if not _MISSING.fullmatch(cell)]
        quantities = sum(bool(_QUANTITY.fullmatch(cell)) for cell in cells)
        return not any(map(_is_value, cells)) and 2 * quantities < len(cells)

    def ids(self, name: Any) -> list[int]:
        cells = self.columns[name]
        if all(cell[:1].isalpha() for cell in cells) and (found := numbers_in(cells)):
            return found
        is_padded = len(cells) > 1 and all(cell.endswith((".000", ",000")) for cell in cells)
        for row, cell in enumerate(cells):
            may_be_grouped = not is_padded and _MAY_BE_GROUPED.fullmatch(cell)
            if may_be_grouped or not (_NUMBER.fullmatch(cell) and _float(cell).is_integer()):
                raise self._error(
                    row,
                    f"the id {cell!r} is not a plain whole number. Remove any totals, notes, other "
                    "headers and thousands separators.",
                )
        return [int(_float(cell)) for cell in cells]

    def numbers(self, names: list[Any]) -> dict[Any, Shaped[np.ndarray, " rows"]]:
        """Read these columns, with NaN where a run failed."""
        mark, rows = self._decimal_mark(names), range(len(self._line_numbers))
        return {name: np.array([self._number(name, row, mark) for row in rows]) for name in names}

    def _decimal_mark(self, names: list[Any]) -> str:
        """Find the decimal mark from a number such as 0,5. With only such as 1,234, refuse."""
        cells = [each for name in names for each in enumerate(self.columns[name])]
        marked = [(row, c) for row, c in cells if ("," in c or "." in c) and _NUMBER.fullmatch(c)]
        for _, cell in marked:
            if not _MAY_BE_GROUPED.fullmatch(cell):
                return "," if "," in cell else "."
        for row, cell in marked:
            if "," in cell or self._delimiter == ";":
                raise self._error(
                    row,
                    f"{cell!r} may have a decimal mark or a thousands separator. Save the numbers "
                    "with all their digits, and without separators.",
                )
        return "."

    def _number(self, name: Any, row: int, mark: str) -> complex:
        cell = self.columns[name][row]
        if _MISSING.fullmatch(cell):
            return math.nan
        if cell.lower() in _BOOLEANS:
            return _BOOLEANS[cell.lower()]
        if _NUMBER.fullmatch(cell) and ("." if mark == "," else ",") not in cell:
            return _float(cell)
        if _COMPLEX.fullmatch(cell):
            with contextlib.suppress(ValueError):
                return complex(cell.replace("i", "j"))
        raise self._error(
            row,
            f"{cell!r} in the column {name!r} is not a plain number with the decimal mark "
            f"{mark!r}. Remove units and separators, and leave the cell of a failed run empty. If "
            "this column is no output, name those that are in `columns`.",
        )

    def _error(self, row: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self._line_numbers[row]}: {message}")


def _float(cell: str) -> float:
    return float(cell.replace("\N{MINUS SIGN}", "-").replace(",", ".").lower().replace("d", "e"))


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _COMPLEX.fullmatch(cell)) or cell.lower() in _BOOLEANS


def _text(path: str | os.PathLike[str]) -> str:
    """Read UTF-8, UTF-16 or the Western code page, in which spreadsheets save."""
    import ftfy  # Most programs read no file, and need not wait for this import.

    text, _ = ftfy.guess_bytes(Path(path).expanduser().read_bytes())
    # Joined files repeat their byte order mark, and the `copy` of Windows appends a Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _table(path: Any, text: str) -> tuple[str, list[str], list[Line]]:
    """Return the delimiter, header and rows. The header is the first line that names the ids."""
    splits = {each: _split(text, each) for each in _DELIMITERS if "\0" not in text}
    for is_key in (is_id_name, is_label_name):
        for delimiter, lines in splits.items():
            headers = {
                number: names
                for number, cells in lines
                if any(map(is_key, names := _names(cells, delimiter))) and sum(map(bool, names)) > 1
            }
            if headers:
                return _below_header(text, splits, delimiter, headers)
    for delimiter in sorted(splits, key=";\t|, ".index):  # A comma may be a decimal mark.
        lines = [line for line in splits[delimiter] if not _is_comment(line[1])]
        if lines and len(first := lines[0][1]) > 1:
            if not first[0]:
                return delimiter, first, lines[1:]
            if all(_is_value(cell) or _MISSING.fullmatch(cell) for cell in first):
                return delimiter, [], lines
    raise ValueError(
        f"{path} has no header with a column called `id` and a column of values. Save it as CSV, "
        "with a first line such as `id,value`."
    )


def _below_header(
    text: str, splits: dict[str, list[Line]], delimiter: str, headers: dict[int, list[str]]
) -> tuple[str, list[str], list[Line]]:
    start = min(headers)
    while start + 1 in headers and not any(map(_is_value, headers[start + 1])):
        start += 1  # The line before was a title that happens to mention ids.
    header = headers[start]
    # Joined files repeat their header. A different header stays among the rows, to be refused.
    others = {number for number, names in headers.items() if len(names) == len(header)}
    repeats = {number for number in others if headers[number] == header}

    def rows(delimiter: str) -> list[Line]:
        below = (line for line in splits[delimiter] if line[0] > start and line[0] not in repeats)
        return [line for line in below if line[0] in others or not _is_comment(line[1])]

    # NumPy writes a header as it was given, whatever the delimiter of the rows.
    is_split = (each for each in (delimiter, *splits) if any(row[1:] for _, row in rows(each)))
    lines = rows(delimiter := next(is_split, delimiter))
    # R's `write.table` gives no header to its row names, which are quoted, or count from 1.
    if lines and all(len(cells) == len(header) + 1 and cells[-1] for _, cells in lines):
        is_quoted = re.split(r"\r\n?|\n", text)[lines[0][0] - 1].startswith('"')
        counts = all(cells[0] == str(row) for row, (_, cells) in enumerate(lines, 1))
        header = [""] * (is_quoted or (counts and delimiter != ",")) + header
    return delimiter, header, lines


def _split(text: str, delimiter: str) -> list[Line]:
    if delimiter == " ":  # Columns may be padded with tabs too.
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    return [line for line in lines if any(line[1])]


def _names(cells: list[str], delimiter: str) -> list[str]:
    """Read a line as a header, which NumPy writes as a comment."""
    first, *rest = cells
    names = rest if (first, delimiter) == ("#", " ") else [first.removeprefix("# ").strip(), *rest]
    names = [name.removeprefix("'").strip() if _FORMULA.match(name) else name for name in names]
    return ["" if _NO_NAME.fullmatch(name) else name for name in names]


def _is_comment(cells: list[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith("# ")
