"""Text as people and spreadsheets save it: decoding, tables of numbers, and safe CSV cells."""

import codecs
import csv
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_Row = tuple[int, list[str]]  # line number from 1, and trimmed cells

_BYTE_ORDER_MARKS = (  # UTF-32 first: its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_PLAIN_SIGNS = str.maketrans("\u2212\uff0d\uff0e", "--.")  # minus sign, and full-width forms
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?])")
_GROUP_MARKS = " '\u2019\u00a0\u202f\u2009"  # between thousands, beside the point or the comma


def read_lines(path: str | os.PathLike[str], *, encoding: str | None = None) -> list[str]:
    """A text file's lines without their endings, blank ones too: line `n` is at index `n - 1`.

    UTF-8, UTF-16 and UTF-32 are recognised. Other text is read as `encoding` or, with a warning, as
    Windows-1252.
    """
    data = Path(path).read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown text encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"{path} is not {encoding} text: {error.reason}") from None
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            line = data.count(b"\n", 0, error.start) + 1
            warnings.warn(f"{path}, line {line}: not UTF-8, so read as Windows-1252", stacklevel=2)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. If it is a spreadsheet, save it as CSV.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return text.replace("\r", "\n").removesuffix("\n").split("\n")


def parse_number(cell: str, decimal: str = ".") -> float:
    """A number with this decimal mark, perhaps with grouped thousands. NaN if marked as missing."""
    text = cell.strip().translate(_PLAIN_SIGNS).removeprefix("'")
    if text.lower() in _MISSING:
        return math.nan
    other = "," if decimal == "." else "."
    if grouped := re.match(rf"[-+]?[1-9]\d{{0,2}}([{other}{_GROUP_MARKS}])\d{{3}}(\1\d{{3}})*(?!\d)", text):
        text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
    try:
        if other not in text and "_" not in text:
            return float(text.replace(decimal, "."))
    except ValueError:
        pass
    raise ValueError(f"{cell!r} is not a number")


def csv_cell(value: object) -> object:
    """`value` for `csv.writer`: text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(value, str) and (
        value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(("=", "+", "-", "@"))
    ):
        return "'" + value
    return value


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """Numbers read from delimited text."""

    names: tuple[str, ...] | None  # the header's cells, if there is a header
    values: NDArray[np.float64]  # (rows, columns); empty cells and NA are NaN
    lines: NDArray[np.int64]  # each row's line in the file, from 1
    positions: tuple[int, ...]  # each column's place in the file, from 1
    above: tuple[tuple[str, ...], ...]  # all rows above the numbers, the header among them
    labels: tuple[tuple[int, str, list[str]], ...]  # each column of words: its place, name and cells


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    keep_labels: bool = False,
    may_be_cut: bool = False,
) -> Table:
    """Read numbers separated by commas, semicolons, tabs, bars or spaces.

    Title rows, a header, `#` comments, blank rows and empty columns may be present. Columns of words are set
    aside, with a warning unless the caller will `keep_labels`. The decimal mark is found from the numbers;
    where they leave it open, the error asks for `decimal`.
    `may_be_cut` forgives a last line that a crash left unfinished.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    lines = read_lines(path, encoding=encoding)
    if (
        may_be_cut
        and len(lines) > 2
        and len(re.findall("[,;\t]", lines[-1])) < len(re.findall("[,;\t]", lines[-2]))
    ):
        lines.pop()
    try:
        table = _parse_table(_with_cells_unbroken(lines), decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    if table.labels and not keep_labels:
        listed = ", ".join(f"{position} ({cells[-1]!r})" for position, _, cells in table.labels)
        warnings.warn(f"Columns of text were left out: {listed}", stacklevel=2)
    return table


def _with_cells_unbroken(lines: list[str]) -> list[str]:
    """A quoted cell may hold a line break. Its row moves to one line, and the others keep their numbers."""
    for at, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t|]) *"[^"]*$', line) and not _is_comment(line):
            end = next((n for n in range(at + 1, min(at + 5, len(lines))) if '"' in lines[n]), at)
            lines[at : end + 1] = [""] * (end - at) + [" ".join(lines[at : end + 1])]
    return lines


def _parse_table(lines: list[str], decimal: str | None) -> Table:
    delimiter = _find_delimiter(lines, decimal)
    labels = _text_columns(lines, delimiter)
    above: list[_Row] = []
    for row in _rows(lines, delimiter, labels):
        if _is_data(row[1]) and not _is_comment(row[1][0]):
            break
        above.append(row)
    else:
        raise ValueError(_why_no_data(above))

    def body() -> Iterator[_Row]:
        rows = islice(_rows(lines, delimiter, labels), len(above), None)
        return (row for row in rows if not _is_comment(row[1][0]))

    decimal = decimal or _find_decimal(body(), delimiter)
    width = len(row[1])
    filled = np.zeros(width, dtype=bool)
    numbers, values = [], []
    for number, cells in body():
        if len(cells) != width:
            cells = _fitted(number, cells, filled)
        if not filled.all():
            filled |= [bool(cell) for cell in cells]
        numbers.append(number)
        values.append(_parse_row(number, cells, decimal))
    header, names = _find_header(above, filled)
    keep = filled if names is None else filled | [bool(name) for name in names]
    words = dict(_rows(lines, delimiter)) if labels else {}

    def word(number: int, column: int) -> str:
        return "".join(words.get(number, [])[column : column + 1])

    return Table(
        names=tuple(compress(names, keep)) if names else None,
        values=np.array(values)[:, keep],
        lines=np.array(numbers, dtype=np.int64),
        positions=tuple(compress(range(1, width + 1), keep)),
        above=tuple(tuple(compress(cells + [""] * width, keep)) for _, cells in above),
        labels=tuple((at + 1, word(header, at), [word(number, at) for number in numbers]) for at in labels),
    )


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line)


def _rows(lines: list[str], delimiter: str, ignored: Iterable[int] = ()) -> Iterator[_Row]:
    """The rows that hold something. A lone `""` does: it is how one column marks a missing value."""
    for number, line in enumerate(lines, 1):
        if number == 1 and re.fullmatch(r'"?sep=.?"?', line):  # Excel's hint
            continue
        is_comment = _is_comment(line)
        if delimiter == " ":
            line = re.sub(r"^#\s+", "#", line.strip()).replace("\t", " ")
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        cells = [cell.strip() for cell in cells]
        for column in ignored:
            if column < len(cells):
                cells[column] = "#" if is_comment and column == 0 else ""
        if any(cells) or line == '""':
            yield number, cells


def _text_columns(lines: list[str], delimiter: str) -> list[int]:
    """Columns of labels or dates: those that have words in all of the last rows that have numbers."""
    rows = [cells for _, cells in _rows(lines[-30:], delimiter) if not _is_comment(cells[0])]
    rows = [cells for cells in rows if any(cell and _is_number(cell) for cell in cells)]
    if len(rows) < 3:
        return []
    return [i for i, cells in enumerate(zip(*rows, strict=False)) if all(map(_is_label, cells))]


def _is_label(cell: str) -> bool:
    return not _is_number(cell) and not _SPREADSHEET_ERROR.match(cell)


def _is_number(cell: str) -> bool:
    for decimal in ".,":
        try:
            parse_number(cell, decimal)
        except ValueError:
            continue
        return True
    return False


def _is_data(cells: list[str]) -> bool:
    is_pandas_header = len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]
    return not any(map(_is_label, cells)) and not is_pandas_header


def _why_no_data(rows: list[_Row]) -> str:
    for number, cells in rows[-1:]:
        for cell in cells:
            if not _is_number(cell):
                return f"no row holds only numbers; line {number} has {cell!r}"
    return "there are no numbers in it"


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Judge by the last lines, since titles may hold any punctuation."""
    content = [line.strip(" ") for line in lines if line.strip() and not _is_comment(line)]
    numeric = [line for line in content if re.search(r"\d", line) and not re.search(r"[^\W\deE]{4}", line)]
    tail = [re.sub(r'"[^"]*"', "0", line) for line in (numeric or content)[-20:]]
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in tail) > len(tail):
            return delimiter
    if any(re.search(r"[^\s,] +[^\s,]", line) for line in tail[-1:]) and not re.search(r"\..*,|, ", tail[-1]):
        return " "
    one_column = decimal == "," or (decimal is None and _is_one_column_with_commas(content))
    return ";" if one_column and not any('"' in line for line in numeric[-1:]) else ","


def _is_one_column_with_commas(content: list[str]) -> bool:
    """Lines such as `12,5` are one column with a decimal comma, or two columns of whole numbers."""
    start = next((i for i, line in enumerate(content) if _is_data(line.split(","))), len(content))
    body = content[start:]
    pairs = [line for line in body if "," in line]
    if not pairs or not all(re.fullmatch(r"[-+\u2212]?\d+,\d+([eE][-+]?\d+)?", line) for line in pairs):
        return False
    if start:
        return "," not in content[start - 1]
    if len(pairs) < len(body) or any(re.search(r",0\d|^-0,", line) for line in pairs):
        return True
    raise ValueError(
        f"{pairs[0]!r} may be one number or two: add a header row, or give the decimal mark ('.' or ',')"
    )


def _find_decimal(rows: Iterable[_Row], delimiter: str) -> str:
    """The first number that reads in only one way decides. `1,234` and `1.234` read in two."""
    doubtful = None
    for number, cells in rows:
        for cell in cells:
            marks = re.findall(r"[.,]", cell)
            if len(marks) == 1 and re.fullmatch(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}", cell):
                doubtful = doubtful or (number, cell, marks[0])
            elif marks and _is_number(cell):
                return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")
    usual = "," if delimiter == ";" else "."
    if doubtful and doubtful[2] != usual:
        raise ValueError(
            f"line {doubtful[0]}: {doubtful[1]!r} may have decimals or grouped thousands; "
            "give the decimal mark ('.' or ',')"
        )
    return usual if doubtful else "."


def _fitted(number: int, cells: list[str], filled: NDArray[np.bool_]) -> list[str]:
    """Forgive a row that differs from the others only in trailing delimiters."""
    width = filled.size
    if any(cells[width:]) or filled[len(cells) :].any():
        raise ValueError(f"line {number} has {len(cells)} values, but the rows above have {width}")
    return (cells + [""] * width)[:width]


def _parse_row(number: int, cells: list[str], decimal: str) -> NDArray[np.float64]:
    if decimal == "." and "_" not in "".join(cells):
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    try:
        return np.array([parse_number(cell, decimal) for cell in cells])
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None


def _find_header(above: list[_Row], filled: NDArray[np.bool_]) -> tuple[int, list[str] | None]:
    """The last row above the numbers that names most columns, preferably each in its own way."""
    width, used = filled.size, np.flatnonzero(filled)
    headers: list[_Row] = []
    for number, cells in above:
        names = [cells[0].lstrip("# ") if len(cells[0]) > 1 else cells[0], *cells[1:]] + [""] * width
        text = [name for name in names if not _is_number(name)]
        numbers = [name for name in names if name and _is_number(name)]
        is_full = all(names[column] for column in used[1:]) or (not numbers and 2 * len(text) > used.size)
        if any(names[width:]) or not is_full:
            continue
        is_last = number == above[-1][0] and not _is_comment(cells[0])
        if is_last and numbers and text and (headers or not all(map(str.isdigit, numbers))):
            raise ValueError(f"line {number}: {text[0]!r} is not a number")
        if text or not _is_comment(cells[0]):
            headers.append((number, names[:width]))
    distinct = [row for row in headers if len({row[1][column] for column in used}) == used.size]
    return (distinct or headers)[-1] if headers else (0, None)
