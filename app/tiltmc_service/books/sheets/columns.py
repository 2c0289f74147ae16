"""Which field each column fills, and what kinds of value it takes. All of it follows from the schemas."""

from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from tiltmc_service.books.sheets.table import Row, squashed
from tiltmc_service.problems import FieldError, invalid_fields, nearest_name, quoted
from tiltmc_service.schemas import MODELS, PRODUCTS, PriceOptions, Schema
from tiltmc_service.schemas.base import MOST_ERRORS
from tiltmc_service.schemas.methods import PROPOSALS

IGNORED = "-"


class Target(NamedTuple):
    path: tuple[str, ...]  # Within a trade.
    kinds: frozenset[Any]  # Of float, int, date, bool, str and dict, alone or in a list.
    takes_list: bool
    takes_single: bool


def _leaves(annotation: Any, in_list: bool = False) -> Iterator[tuple[Any, bool]]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield str, in_list
    elif origin is not None:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _leaves(argument, in_list or origin is list)
    elif annotation is not type(None):
        yield annotation, in_list


def _is_schema(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Schema)


def _targets(schema: type[Schema], *place: str) -> Iterator[Target]:
    for name, field in schema.model_fields.items():
        leaves = list(_leaves(field.annotation))
        kinds = frozenset(dict if _is_schema(kind) else kind for kind, _ in leaves)
        listed = {in_list for _, in_list in leaves}
        yield Target((*place, name), kinds, True in listed, False in listed)
        for kind, in_list in leaves:
            if _is_schema(kind) and not in_list:
                for inner in PROPOSALS.values() if name == "proposal" else [kind]:
                    yield from _targets(inner, *place, name)


@cache
def option_targets() -> dict[str, Target]:
    """By name. `rel_tol` is short for `accuracy.rel_tol`."""
    return {name: target for target in _targets(PriceOptions) for name in _names(target, "accuracy")}


@cache
def trade_targets(model: str, product: str) -> dict[str, Target]:
    """By name. A bare name that both have, as `tenor` is, is the model's."""
    named = dict(option_targets())
    for part, schema in (("product", PRODUCTS[product]), ("model", MODELS[model])):
        named |= {name: t for t in _targets(schema, part) if t.path[1] != "type" for name in _names(t, part)}
    return named


def _names(target: Target, optional: str) -> set[str]:
    name = ".".join(target.path)
    return {name, name.removeprefix(f"{optional}.")}


@cache
def all_targets() -> dict[str, list[Target]]:
    """Every column that some trade can fill."""
    pairs = [(model, next(iter(PRODUCTS))) for model in MODELS] + [(next(iter(MODELS)), name) for name in PRODUCTS]
    named: dict[str, list[Target]] = {"id": [], "model": [], "product": []}
    for pair in pairs:
        for name, target in trade_targets(*pair).items():
            named.setdefault(name, []).append(target)
    return named


def read_header(header: Row, ignored: str) -> list[str]:
    """Each column's proper name; nothing where it has none, and `IGNORED` where `ignored` lists it."""
    unwanted = {squashed(name) for name in ignored.split(",")} - {""}
    known = {squashed(name): name for name in all_targets()} | {"model.type": "model", "product.type": "product"}
    names: list[str] = []
    errors: list[FieldError] = []
    for position, cell in enumerate(header.cells):
        name = known.get(squashed(cell.lstrip("#")), "")
        place = f"row {header.number}, column {letter(position)}"
        if squashed(cell) in unwanted:
            name = IGNORED
        elif cell and not name:
            nearest = nearest_name(cell, known.values())
            remedy = f"did you mean '{nearest}'? If not, " if nearest else ""
            remedy += "list it in ignore_columns, or remove it"
            errors.append(FieldError(ascii(cell[:40])[1:-1], f"{place}: unknown column {quoted(cell)}; {remedy}"))
        elif name and name in names:
            errors.append(FieldError(name, f"{place}: the column '{name}' appears twice; keep one"))
        if len(errors) == MOST_ERRORS:
            break
        names.append(name)
    if errors:
        raise invalid_fields(errors)
    return names


def letter(position: int) -> str:
    """A spreadsheet's name for a column."""
    return (letter(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)
