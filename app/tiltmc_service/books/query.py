"""The query of a book's request: the fields of /price by name, and how to read a CSV file."""

import re
from collections.abc import Iterable
from typing import Any

from tiltmc_service.books.sheets.cells import Style, read_cell
from tiltmc_service.books.sheets.columns import option_targets
from tiltmc_service.books.sheets.reader import Dialect, place
from tiltmc_service.problems import invalid, suggest
from tiltmc_service.schemas.fields import match_name
from tiltmc_service.settings import Settings

DIALECT_CHOICES = {"decimal_mark": ("point", "comma"), "date_order": ("dmy", "mdy")}


def read_query(query: Iterable[tuple[str, str]], is_csv: bool, settings: Settings) -> tuple[dict[str, Any], Dialect]:
    targets = option_targets()
    options: dict[str, Any] = {}
    dialect: dict[str, str] = {}
    greeks = []
    for name, text in query:
        name, text = re.sub(r"^accuracy\[(\w+)]$", r"\1", name), text.strip()
        try:
            if name in Dialect._fields:
                if not is_csv:
                    raise ValueError("applies only to a CSV book; remove it")
                place(dialect, (name,), match_name(text, DIALECT_CHOICES[name]) if name in DIALECT_CHOICES else text)
            elif name not in targets:
                known = [other for other in targets if "." not in other]
                raise ValueError(f"unknown parameter; {suggest(name, [*known, *Dialect._fields])}")
            elif name == "greeks":
                greeks += re.findall(r"[^\s,;|\[\]\"]+", text)
            elif text:
                target = targets[name]
                place(options, target.path, read_cell(text, target, False, Style("point", None), settings).value)
        except ValueError as error:
            raise invalid(ascii(name[:40])[1:-1], str(error)) from None
    return options | ({"greeks": greeks} if greeks else {}), Dialect(**dialect)
