"""The kinds of value that fields hold: numbers, times, schedules, choices and unions.

Unions pick their branch from the value's JSON kind or its `type`, so a mistake yields one error at its own
place, and not one for each branch.
"""

import re
from collections.abc import Iterable
from datetime import date
from functools import partial, reduce
from operator import or_
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    FiniteFloat,
    GetPydanticSchema,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
)
from pydantic_core import core_schema

from tiltmc_service.problems import quoted, suggest
from tiltmc_service.schemas.base import Schema
from tiltmc_service.settings import variable

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)


def _not_boolean(value: Any) -> Any:
    if value is True or value is False:
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def _whole(value: Any) -> Any:
    """Let "1e6" through as JSON's own 1e6 is."""
    if isinstance(value, str) and re.fullmatch(r"\s*\d{1,9}(\.\d{1,9})?[eE]\+?\d{1,2}\s*", value):
        return float(value)
    return _not_boolean(value)


def _flag(value: Any) -> bool:
    word = str(value).strip().lower() if isinstance(value, bool | str) else None
    if word not in ("true", "false"):
        raise ValueError("must be true or false")
    return word == "true"


def _iso_date(value: Any) -> date:
    if type(value) is date:
        return value
    if not isinstance(value, str) or not _ISO_DATE.fullmatch(value.strip()):
        raise ValueError("must be an ISO date, such as 2027-06-18")
    try:
        return date.fromisoformat(value.strip())
    except ValueError:
        raise ValueError(f"{quoted(value)} is not a day of the calendar; write year-month-day") from None


def dispatching(function: Any) -> GetPydanticSchema:
    """Validate by `function` alone, and keep the annotated type for the OpenAPI document."""
    return GetPydanticSchema(
        lambda source, handler: core_schema.with_info_plain_validator_function(
            function, json_schema_input_schema=handler(source)
        )
    )


Number = Annotated[FiniteFloat, BeforeValidator(_not_boolean)]
Integer = Annotated[int, BeforeValidator(_whole)]
Flag = Annotated[bool, BeforeValidator(_flag)]
Date = Annotated[date, BeforeValidator(_iso_date)]
_NUMBER = TypeAdapter(Number).validator


def _time(value: Any, _: ValidationInfo) -> float | date:
    if type(value) is date or (isinstance(value, str) and _ISO_DATE.fullmatch(value.strip())):
        return _iso_date(value)
    try:
        return _NUMBER.validate_python(value)
    except ValidationError:
        raise ValueError("must be a finite number of years, such as 0.5, or an ISO date, such as 2027-06-18") from None


Time = Annotated[float | date, dispatching(_time)]


def _check_limit(size: float, setting: str, info: ValidationInfo, unit: str = "") -> None:
    limit = getattr(info.context, setting)
    if size > limit:
        raise ValueError(f"at most {limit:,}{unit} allowed; the server's {variable(setting)} sets this limit")


def at_most(setting: str) -> AfterValidator:
    """Hold a number to one of the server's limits."""

    def check(value: float, info: ValidationInfo) -> float:
        _check_limit(value, setting, info)
        return value

    return AfterValidator(check)


def no_longer_than(setting: str) -> BeforeValidator:
    """Hold a list to one of the server's limits, before its items are read."""

    def check(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, list):
            _check_limit(len(value), setting, info, " items")
        return value

    return BeforeValidator(check)


def match_name(value: Any, names: Iterable[str]) -> str:
    """The one of `names` that `value` spells, whatever its letter case."""
    if not isinstance(value, str):
        raise ValueError("must be one of: " + ", ".join(names))
    if value in names:
        return value
    spelling = value.strip().lower()
    for name in names:
        if name.lower() == spelling:
            return name
    raise ValueError(f"{quoted(value)} is not known; {suggest(value, names)}")


# Annotates a Literal of names, which then ignore letter case.
ANY_CASE = GetPydanticSchema(
    lambda source, handler: core_schema.no_info_before_validator_function(
        partial(match_name, names=get_args(source)),
        handler(source),
    )
)


def by_kind(expected: str, *, number: Any = None, text: Any = None, array: Any = None, fields: Any = None) -> Any:
    """Annotates a union with the type that reads each kind of JSON value. Text is a number unless it has its own."""
    types = {float: number, int: number, str: text or number, list: array, dict: fields}
    validators = {kind: TypeAdapter(branch).validator for kind, branch in types.items() if branch is not None}

    def validate(value: Any, info: ValidationInfo) -> Any:
        kind = float if isinstance(value, str) and number and value.strip()[:1].isdigit() else type(value)
        if kind not in validators:
            raise ValueError(f"must be {expected}")
        return validators[kind].validate_python(value, context=info.context)

    return dispatching(validate)


def by_name(*schemas: type[Schema]) -> dict[str, type[Schema]]:
    return {get_args(schema.model_fields["type"].annotation)[0]: schema for schema in schemas}


def by_type(schemas: dict[str, type[Schema]]) -> Any:
    """Annotates a Schema that is one of `schemas`, told apart by its `type` field."""

    def validate(value: Any, info: ValidationInfo) -> Schema:
        if not isinstance(value, dict):
            raise ValueError("must be an object whose type is one of: " + ", ".join(schemas))
        try:
            name = match_name(value.get("type"), schemas)
        except ValueError as error:
            raise ValidationError.from_exception_data(
                "type", [{"type": "value_error", "loc": ("type",), "input": None, "ctx": {"error": error}}]
            ) from None
        return schemas[name].model_validate(value | {"type": name}, context=info.context)

    union: Any = Annotated[reduce(or_, schemas.values()), Field(discriminator="type")]  # type: ignore[valid-type]
    return GetPydanticSchema(
        lambda _, handler: core_schema.with_info_plain_validator_function(
            validate, json_schema_input_schema=handler.generate_schema(union)
        )
    )


# A long list of wrong items yields one error.
FAIL_FAST = Field(fail_fast=True)
PER_ASSET = (FAIL_FAST, no_longer_than("max_assets"))
PER_DATE = (FAIL_FAST, no_longer_than("max_dates"))

AssetNumbers = Annotated[list[Number], *PER_ASSET]
DateNumbers = Annotated[list[Number], *PER_DATE]
Times = Annotated[list[Time], *PER_DATE]
DateCount = Annotated[Integer, at_most("max_dates")]
NumberPerAsset = Annotated[
    float | list[float], by_kind("a number, or a list with one for each asset", number=Number, array=AssetNumbers)
]
Schedule = Annotated[int | list[Time], by_kind("a count of dates, or a list of times", number=DateCount, array=Times)]
Continuous = Annotated[Literal["continuous"], ANY_CASE]
Monitoring = Annotated[
    Continuous | int | list[Time],
    by_kind("'continuous', a count of dates, or a list of times", number=DateCount, text=Continuous, array=Times),
]
