"""Results as CSV, one row for each trade."""

import csv
import io
import json
import re
from collections.abc import Iterable
from typing import Any

_FIGURES = ("converged", "paths", "pilot_paths", "variance_reduction", "cache", "seed", "elapsed_ms")
_LEADING = ("id", "price", "std_error", "ci_low", "ci_high", *_FIGURES)
_TRAILING = ("warnings", "error")
# A spreadsheet set to semicolons or tabs starts a cell after any of those, whatever our quotes say.
_FORMULA_START = re.compile('(^|[;\t\r\n])(?=[ "\u00a0\ufeff]{0,300}[=+@\uff1d\uff0b\uff0d\uff20-])|^(?=[\t\r\n])')
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula: an apostrophe goes wherever one could start."""
    return _FORMULA_START.sub(r"\1'", _CONTROL.sub("\ufffd", text))


def write_csv(answers: Iterable[bytes]) -> bytes:
    """From the results as JSON. A column that only some trades have, as a Greek's, is empty for the others."""
    extras: dict[str, int] = {}
    rows = []
    for answer in map(json.loads, answers):
        low, high = answer.get("confidence_interval") or (None, None)
        error = answer.get("error", {})
        causes = [f"{e['field']}: {e['message']}".removeprefix(": ") for e in error.get("errors", ())]
        fields = answer | {"ci_low": low, "ci_high": high}
        further = {extras.setdefault(name, len(extras)): value for name, value in _further(answer)}
        notes = " ".join(answer.get("warnings", ())), " | ".join(causes) or error.get("detail")
        rows.append(([fields.get(name) for name in _LEADING], further, notes))

    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*_LEADING, *extras, *_TRAILING])
    for leading, further, notes in rows:
        writer.writerow(map(_cell, [*leading, *map(further.get, range(len(extras))), *notes]))
    return text.getvalue().encode(errors="replace")


def _further(answer: dict[str, Any]) -> Iterable[tuple[str, Any]]:
    figures = [(name, answer.get(name)) for name in ("time_step_bias", "lower_bound", "call_probabilities")]
    for name, greek in (answer.get("greeks") or {}).items():
        figures += [(name, greek["value"]), (f"{name}_std_error", greek["std_error"])]
    for name, value in figures:
        if isinstance(value, list):
            yield from ((f"{name}_{number}", item) for number, item in enumerate(value, 1))
        elif value is not None:
            yield name, value
    if diagnostics := answer.get("diagnostics"):
        yield "diagnostics", json.dumps(diagnostics)


def _cell(value: Any) -> Any:
    return inert(value) if isinstance(value, str) else str(value).lower() if isinstance(value, bool) else value
