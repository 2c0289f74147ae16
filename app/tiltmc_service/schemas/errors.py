"""From pydantic's and the engine's errors to problems that name the field and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from tiltmc import InvalidInput
from tiltmc_service.problems import FieldError, invalid, invalid_fields, quoted, suggest
from tiltmc_service.schemas.base import MOST_ERRORS, UnknownField
from tiltmc_service.settings import Settings

S = TypeVar("S", bound=BaseModel)

_MESSAGES = {
    "missing": "is required",
    "finite_number": "must be a finite number",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "int_from_float": "must be a whole number",
    "int_parsing_size": "is too large",
    "string_type": "must be text",
    "string_unicode": "must be valid Unicode text",
    "list_type": "must be a list",
    "dict_type": "must be a JSON object",
    "model_type": "must be a JSON object",
}


def parse(schema: type[S], document: Any, settings: Settings) -> S:
    """Validate a JSON document under the server's limits, or raise a Problem."""
    try:
        return schema.model_validate(document, context=settings)
    except ValidationError as error:
        found = error.errors(include_url=False)
        # A misspelt field explains the missing one, so it goes first.
        found.sort(key=lambda details: details["type"] != "extra_forbidden")
        raise invalid_fields([_field_error(details) for details in found[:MOST_ERRORS]]) from None


@contextmanager
def refusing() -> Iterator[None]:
    """Turn the engine's refusals into problems."""
    try:
        yield
    except InvalidInput as error:
        raise invalid(error.field, error.message) from None
    except OverflowError:
        raise invalid("", "the calculation overflows; bring the inputs and the payoff to a usual scale") from None


def _field_error(details: ErrorDetails) -> FieldError:
    field = ".".join(map(str, details["loc"]))
    message = _message(details)
    return FieldError(field, message if field else f"the request {message}")


def _message(details: ErrorDetails) -> str:
    kind, value = details["type"], details["input"]
    if isinstance(value, UnknownField):
        return f"unknown field; {suggest(str(details['loc'][-1]), value.known)}"
    if kind == "value_error":
        return str(details["ctx"]["error"])
    if kind == "float_parsing":
        hint = "write percentages as decimals, 0.3 for 30%" if "%" in str(value) else "write it like 1234.5"
        return f"{quoted(value)} is not a number; {hint}"
    if kind == "int_parsing":
        return f"{quoted(value)} is not a whole number; write it like 12"
    return _MESSAGES.get(kind) or details["msg"].replace("Input should", "must")
