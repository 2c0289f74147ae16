"""From a CSV book to the trades that its JSON form would hold."""

from collections.abc import Callable, Iterator
from datetime import date
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from tiltmc_service.books.sheets import dates, numbers
from tiltmc_service.books.sheets.cells import Cell, Style, items, read_cell
from tiltmc_service.books.sheets.columns import IGNORED, Target, all_targets, letter, read_header, trade_targets
from tiltmc_service.books.sheets.table import Row, read_table, squashed
from tiltmc_service.problems import FieldError, invalid, quoted, suggest
from tiltmc_service.schemas import MODELS, PRODUCTS
from tiltmc_service.schemas.base import MOST_ERRORS
from tiltmc_service.settings import Settings, variable

# Cash amounts. A strike of 110% means 110% of the spot, and read as 1.1 it would price quietly and wrongly.
_AMOUNTS = {"spot", "strike", "strikes", "barrier", "level", "knock_out", "initial", "running_extreme", "past_fixings"}
_PER_ASSET = ("spot", "initial")  # Lists wherever there is a correlation.
_RATE_PRODUCTS = ("cap", "swaption")
_GUESSED = "Bytes of the file that are not UTF-8 were read as Windows-1252; if this id looks wrong, set encoding."


class Dialect(NamedTuple):
    """What the caller says of a file. The rest is read from it."""

    encoding: str | None = None
    decimal_mark: str | None = None
    date_order: str | None = None
    ignore_columns: str = ""


class RowTrade(NamedTuple):
    row: int
    trade: dict[str, Any]
    errors: list[FieldError]
    warnings: list[str]


def read_rows(raw: bytes, dialect: Dialect, settings: Settings) -> Iterator[RowTrade]:
    """A fault of the whole file raises a Problem. A fault of one row stays with that row."""
    table = read_table(raw, dialect.encoding)
    names = read_header(table.header, dialect.ignore_columns)
    below = (row for row in table.rows if row.cells != table.header.cells)  # Pasted sheets repeat their header.
    rows = list(islice(below, settings.max_trades + 1))
    if len(rows) > settings.max_trades:
        limit = f"the server's {variable('max_trades')} sets this limit"
        raise invalid("trades", f"at most {settings.max_trades:,} rows allowed; {limit}")
    style = _style(names, rows, table.delimiter, dialect)

    @lru_cache(maxsize=4096)
    def cell(text: str, target: Target, several: bool) -> Cell:
        return read_cell(text, target, several, style, settings)

    for row in rows:
        found = _read_row(row, names, table.delimiter, cell)
        if table.guessed_encoding and not found.trade.get("id", "").isascii():
            found.warnings.append(_GUESSED)
        yield found


def _style(names: list[str], rows: list[Row], delimiter: str, dialect: Dialect) -> Style:
    """A convention holds for the file where some cells prove it and none contradicts it."""
    marks: set[str | None] = set()
    orders: set[str | None] = set()
    correlation = next((at for at, name in enumerate(names) if name.endswith("correlation")), None)
    for position, name in enumerate(names):
        targets = all_targets().get(name, [])
        kinds = {kind for target in targets for kind in target.kinds}
        lists = any(target.takes_list and (date in kinds or not target.takes_single) for target in targets)
        per_asset = correlation is not None and name.endswith(_PER_ASSET)
        cells = {(_at(row, position), lists or (per_asset and _at(row, correlation) != "")) for row in rows}
        for text, may_be_list in cells if kinds - {str} else ():
            parts = [] if text.startswith(("{", "[")) else items(_unwrapped(text))
            if date in kinds:
                orders.update(map(dates.order_shown, parts))
            # Where a list is due, 100,95 and 90,100,110 prove nothing.
            if not (may_be_list and len(parts) == 1 and "," in text):
                marks.update(numbers.mark_shown(part) for part in parts if not (date in kinds and dates.readings(part)))
    marks.discard(None)
    orders.discard(None)
    assumed = set() if dialect.date_order else {"date_order"}
    if not (marks or dialect.decimal_mark) and delimiter == ",":
        marks, assumed = {"point"}, assumed | {"decimal_mark"}
    return Style(
        dialect.decimal_mark or (marks.pop() if len(marks) == 1 else None),
        dialect.date_order or (orders.pop() if len(orders) == 1 else None),
        frozenset(assumed),
    )


def _at(row: Row, position: int | None) -> str:
    return row.cells[position] if position is not None and position < len(row.cells) else ""


def _read_row(row: Row, names: list[str], delimiter: str, cell: Callable[[str, Target, bool], Cell]) -> RowTrade:
    texts = {name: _unwrapped(text) for name, text in zip(names, row.cells, strict=False) if name and text}
    texts = {name: text for name, text in texts.items() if text and name != IGNORED}
    found = RowTrade(row.number, {"id": texts.pop("id")} if "id" in texts else {}, [], [])

    def refuse(field: str, column: str, message: str) -> None:
        if len(found.errors) < MOST_ERRORS:
            found.errors.append(FieldError(field, f"row {row.number}, column {column}: {message}"))

    for position, text in enumerate(row.cells):
        if text and (position >= len(names) or not names[position]):
            remedy = f"name the column, or put quotes round any value that holds {delimiter!r}"
            refuse("", letter(position), f"{quoted(text)} is under no header; {remedy}")
    if delimiter in found.trade.get("id", "") and "\n" in found.trade["id"]:
        refuse("id", "id", 'a stray quote (") seems to have joined several rows into this cell; remove it')
    if "model" not in texts and "product" not in texts:
        refuse("model.type", "model", "this row has no model and no product; if it is a total or a note, remove it")
    for part, known in (("model", _MODEL_NAMES), ("product", _PRODUCT_NAMES)):
        text = texts.pop(part, "")
        found.trade[part] = {"type": known.get(squashed(text))}
        if not found.trade[part]["type"]:
            cause = f"{quoted(text)} is not known" if text else "is empty"
            refuse(f"{part}.type", part, f"{cause}; {suggest(text, known.values())}")
    if found.errors:
        return found

    model, product = found.trade["model"]["type"], found.trade["product"]["type"]
    targets = trade_targets(model, product)
    for name, text in texts.items():
        if (target := targets.get(name)) is None:
            refuse(name, name, f"neither {model} nor {product} has this field; leave the cell empty")
            continue
        try:
            if "%" in text and target.path[-1] in _AMOUNTS and product not in _RATE_PRODUCTS:
                raise ValueError(f"{quoted(text)} is a percentage, but this field is in the spot's currency")
            several = not target.takes_single or (target.path[-1] in _PER_ASSET and "correlation" in texts)
            value, warnings = cell(text, target, several)
            place(found.trade, target.path, value)
            found.warnings.extend(f"Row {row.number}, column {name}: {warning}" for warning in warnings)
        except ValueError as error:
            refuse(".".join(target.path), name, str(error))
    return found


def place(document: dict[str, Any], path: tuple[str, ...], value: Any) -> None:
    """Set a nested field, which must be new. Objects on the way are copied, since cells that are alike share them."""
    for name in path[:-1]:
        inner = document.get(name, {})
        if not isinstance(inner, dict):
            raise ValueError(f"{name} is given both whole and in parts; keep one")
        document[name] = document = dict(inner)
    if path[-1] in document:
        raise ValueError(f"{'.'.join(path)} is given twice; keep one")
    document[path[-1]] = value


def _unwrapped(text: str) -> str:
    """Exports write ="007" to keep a spreadsheet from changing a value."""
    return text[2:-1].strip() if text.startswith('="') and text.endswith('"') else text


_MODEL_NAMES = {squashed(name): name for name in MODELS}
_PRODUCT_NAMES = {squashed(name): name for name in PRODUCTS}
