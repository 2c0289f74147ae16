"""From a file's bytes to a header and rows of text."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from tiltmc_service.problems import Problem, invalid, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = re.compile(r"utf-(8|16|32)(-.*)?|ascii|cp\d+|iso8859-\d+|mac-.*|koi8-.|shift_jis|euc_..|gb.*|big5")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 100
_MOST_COLUMNS = 16_384  # A worksheet's width.
_END = "\x00"  # No text holds it, so it is a row of its own unless an open quote swallowed it.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060\x1a"))


class Row(NamedTuple):
    number: int  # As a spreadsheet counts, from 1, titles and empty rows included.
    cells: list[str]


class Table(NamedTuple):
    header: Row
    rows: Iterator[Row]
    delimiter: str
    guessed_encoding: bool


def squashed(name: str) -> str:
    """A column's name without what people vary: letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", name).lower()


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess. A byte-order mark outranks `encoding`."""
    if raw.startswith(_WORKBOOKS):
        raise _malformed("this is a workbook or an archive; save the sheet as CSV")
    named = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _wide(raw[:400]) or _known(encoding)
    try:
        return raw.decode(named or "utf-8"), False
    except UnicodeError as error:
        if named and named != "utf-8":
            place = f"byte {error.start + 1}" if isinstance(error, UnicodeDecodeError) else "the file"
            raise _malformed(f"{place} is not valid {named}; save the file as UTF-8") from None
    raw = raw.removeprefix(codecs.BOM_UTF8)
    text = raw.decode("utf-8", "surrogateescape")
    strays = len(raw) - len(text.encode(errors="ignore"))
    if len(raw) - len(text) < strays:
        return raw.decode("cp1252", "replace"), True
    return text.translate(_STRAY_BYTES), True  # UTF-8 in the main, with a few bytes pasted in.


def read_table(raw: bytes, encoding: str | None = None) -> Table:
    """The header is the first row with the columns `model` and `product`, under whichever delimiter shows one."""
    text, guessed = decode(raw, encoding)
    if _END in text:
        raise _malformed("the file holds zero bytes, so it is not text; save it as CSV in UTF-8")
    text = (text if text.isascii() and "\x1a" not in text else text.translate(_INVISIBLE)).replace("\r\r\n", "\n")
    lines = io.StringIO(text, newline=None)
    # Titles are read line by line, so that a stray quote in one swallows nothing.
    for number, line in enumerate(islice(lines, _MOST_TITLE_LINES), 1):
        for delimiter in _DELIMITERS if "product" in line.lower() else ():
            try:
                names = {
                    squashed(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                }
            except csv.Error:
                continue
            if names & {"model", "model.type"} and names & {"product", "product.type"}:
                rows = _rows(chain([line], lines), delimiter, number)
                return Table(next(rows), rows, delimiter, guessed)
    if text.lstrip().startswith("{"):
        raise _malformed("this looks like JSON, not CSV; send it with Content-Type: application/json")
    found = f"it starts {quoted(text.strip(), 60)}" if text.strip() else "it is empty"
    raise _malformed(f"the CSV needs a header row with the columns id, model and product, but {found}")


def _rows(lines: Iterator[str], delimiter: str, first: int) -> Iterator[Row]:
    number = first - 1
    try:
        reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
        for number, cells in enumerate(reader, first):
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                raise _malformed(f'row {number} opens a quote (") that is never closed; close it or remove it')
            if len(cells) > _MOST_COLUMNS:
                raise _malformed(f"row {number} has over {_MOST_COLUMNS:,} cells; put one trade on each row")
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(number, cells)
    except csv.Error:
        cause = f"has a cell of over {csv.field_size_limit():,} characters"
        raise _malformed(f'row {number + 1} {cause}; look for a quote (") that is never closed, or send JSON') from None


def _wide(start: bytes) -> str | None:
    """UTF-16 without a byte-order mark: in mostly Latin text, every other byte is zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 8 or min(even, odd) > len(start) // 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _known(encoding: str | None) -> str | None:
    try:
        name = codecs.lookup(encoding).name if encoding else None
    except (LookupError, ValueError):
        name = "unknown"
    if name and not _CODE_PAGES.fullmatch(name):
        raise invalid("encoding", f"{quoted(encoding)} is not known; name one such as utf-8, cp1250 or cp1251")
    return name


def _malformed(message: str) -> Problem:
    return invalid("", message, status=400)
