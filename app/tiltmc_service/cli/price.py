"""`tiltmc price`."""

import argparse
import json
from collections.abc import Callable
from typing import Any

from tiltmc_service.cli.book import add_book_options, book_kind, run_book
from tiltmc_service.cli.console import EXIT_CODES, Exit, printable, progress_bar, read_input, to_precision, with_error
from tiltmc_service.cli.remote import add_url_option, post_json
from tiltmc_service.problems import invalid


def add_to(commands: Any) -> None:
    parser = commands.add_parser(
        "price", help="price a request or a book", description="Price a request or a book.", epilog=EXIT_CODES
    )
    parser.add_argument("file", metavar="FILE", help="a JSON request or book, or a CSV book; - is standard input")
    add_url_option(parser)
    parser.add_argument("--json", action="store_true", help="print the whole answer as JSON")
    add_book_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    if arguments.json and arguments.csv:
        raise invalid("--csv", "cannot be used with --json; choose one")
    body = read_input(arguments.file)
    if kind := book_kind(arguments.file, body):
        return run_book(arguments, body, kind == "csv")
    if arguments.csv or arguments.set:
        raise invalid("--csv" if arguments.csv else "--set", "applies only to a book, and this file is one request")
    with progress_bar("Pricing") as on_progress:
        answer = post_json(arguments.url, "/price", body) if arguments.url else _price_here(body, on_progress)
    print(json.dumps(answer, indent=2) if arguments.json else describe(answer))
    return Exit.DONE if answer["converged"] else Exit.NOT_CONVERGED


def _price_here(body: bytes, on_progress: Callable[[float], None]) -> dict[str, Any]:
    import asyncio

    from tiltmc_service.cli.local import in_process
    from tiltmc_service.documents import read_json
    from tiltmc_service.schemas import PriceRequest, parse
    from tiltmc_service.settings import load_settings

    settings = load_settings()
    asked = parse(PriceRequest, read_json(body, settings), settings)
    request = asked.to_request(settings)

    async def price() -> dict[str, Any]:
        async with in_process(settings) as (pricer, compute):
            result = await pricer.price(request, compute, caching=asked.cache, on_progress=on_progress)
        return result.as_dict()

    return asyncio.run(price())


def describe(answer: dict[str, Any]) -> str:
    """An answer for a person, with only the digits that its errors justify."""
    rows = []
    if interval := answer["confidence_interval"]:
        half_width = (interval[1] - interval[0]) / 2
        rows.append(("price", with_error(answer["price"], half_width) + (" (95%)" if half_width else " (exact)")))
        if half_width:
            rows.append(("interval", " to ".join(to_precision(end, half_width) for end in interval)))
    else:
        rows.append(("price", f"{answer['price']:.8g} (no error estimate)"))
    if answer.get("lower_bound"):
        rows.append(("note", "the price is a lower bound"))
    if not answer["converged"]:
        rows.append(("converged", "NO: short of the accuracy asked for"))
    rows += [(name, _greek(**estimate)) for name, estimate in (answer.get("greeks") or {}).items()]
    if calls := answer.get("call_probabilities"):
        rows.append(("called", ", ".join(f"{probability:.1%}" for probability in calls)))
    reduction = f", variance {answer['variance_reduction']:.3g} x below crude" if answer["variance_reduction"] else ""
    rows.append(("paths", f"{answer['paths']:,} after {answer['pilot_paths']:,} in the pilot{reduction}"))
    rows.append(("method", _method(answer["method"])))
    rows.append(("time", f"{answer['elapsed_ms']:,.1f} ms, cache {answer['cache']}"))
    rows += [("warning", warning) for warning in answer["warnings"]]
    return printable("\n".join(f"{name:10} {text}" for name, text in rows))


def _greek(value: Any, std_error: Any) -> str:
    values = value if isinstance(value, list) else [value]
    errors = std_error if isinstance(std_error, list) else [std_error] * len(values)
    return ", ".join(
        to_precision(one, error) + (f" (std error {error:.2g})" if error else "")
        for one, error in zip(values, errors, strict=True)
    )


def _method(method: dict[str, Any]) -> str:
    words = []
    for name, choice in method.items():
        choice = choice.get("type") if isinstance(choice, dict) else choice
        if choice:
            words.append(name if choice is True else f"{name} {choice}")
    return ", ".join(words)
