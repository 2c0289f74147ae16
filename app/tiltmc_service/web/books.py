"""POST /price/batch, and /jobs."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import APIRouter, Request, Response

from tiltmc_service.books.book import Book, read_book
from tiltmc_service.books.outcome import with_results
from tiltmc_service.books.query import DIALECT_CHOICES
from tiltmc_service.books.runner import price_book
from tiltmc_service.books.sheets.writer import write_csv
from tiltmc_service.books.total import total_of
from tiltmc_service.documents import write_json
from tiltmc_service.problems import invalid, suggest
from tiltmc_service.schemas.books import BookAnswer, BookRequest, JobAnswer
from tiltmc_service.web.access import caller_of
from tiltmc_service.web.exchange import JSON, decode, media_type, read_body, while_connected
from tiltmc_service.web.openapi import BODY_ERRORS, json_body, problems
from tiltmc_service.web.state import service_of

router = APIRouter(tags=["books"])

CSV = "text/csv"
_SHEETS = (CSV, "text/tab-separated-values", "application/csv", "application/vnd.ms-excel")  # The last from Windows.
_EXAMPLE = (
    "id,model,spot,volatility,rate,product,option,strike,expiry\na,black_scholes,100,30%,5%,european,call,100,1\n"
)
_OR_CSV: dict[int | str, Any] = {200: {"content": {CSV: {"schema": {"type": "string"}}}}}


def _parameter(name: str, description: str, kind: str = "string", place: str = "query", **more: Any) -> dict[str, Any]:
    schema = {"type": kind, **more}
    return {"name": name, "in": place, "required": place == "path", "description": description, "schema": schema}


def _book_input() -> dict[str, Any]:
    described = json_body(BookRequest)
    described["requestBody"]["content"][CSV] = {"schema": {"type": "string"}, "example": _EXAMPLE}
    kinds = {"rel_tol": "number", "abs_tol": "number", "paths": "integer", "max_ms": "number", "seed": "integer"}
    kinds |= {"cache": "boolean", "diagnostics": "boolean"}
    kinds |= dict.fromkeys(("method", "valuation_date", "day_count"), "string")
    described["parameters"] = [
        *(_parameter(name, "As in /price, for every trade.", kind) for name, kind in kinds.items()),
        _parameter("greeks", "As in /price, with commas between them."),
        _parameter("encoding", "Of a CSV book that is not Unicode, such as cp1251."),
        _parameter("ignore_columns", "Columns of a CSV book that are no field, with commas between them."),
        _parameter("decimal_mark", "Settles a CSV book's 1,234.", enum=list(DIALECT_CHOICES["decimal_mark"])),
        _parameter("date_order", "Settles a CSV book's 03/04/2027.", enum=list(DIALECT_CHOICES["date_order"])),
    ]
    return described


def _job_input() -> dict[str, Any]:
    offset = _parameter("offset", "Leave out the results of this many trades, from the start.", "integer", minimum=0)
    return {"parameters": [_parameter("id", "From the job's Location.", place="path"), offset]}


@router.post(
    "/price/batch",
    operation_id="price_batch",
    summary="Price a book",
    response_model=BookAnswer,
    responses=_OR_CSV | problems(*BODY_ERRORS),
    openapi_extra=_book_input(),
)
async def price_batch(request: Request) -> Response:
    """Results come in the order given, as JSON or under `Accept: text/csv` as CSV. A bad trade spoils no other."""
    service = service_of(request)
    async with _admitted_book(request) as book:
        work = price_book(book, service.batch_workers, service.pricer.cache, service.settings)
        outcomes = await while_connected(request, work)
        total = await asyncio.to_thread(total_of, (outcome.share for outcome in outcomes))
        return await _respond(request, {"total": total}, [outcome.answer for outcome in outcomes])


@router.post(
    "/jobs",
    operation_id="create_job",
    summary="Price a book in the background",
    status_code=202,
    response_model=JobAnswer,
    responses=problems(*BODY_ERRORS),
    openapi_extra=_book_input(),
)
async def create_job(request: Request) -> Response:
    """Takes what `/price/batch` takes. `Location` says where to follow the job."""
    async with _admitted_book(request) as book:
        job = await service_of(request).jobs.submit(caller_of(request), book)
    return Response(with_results(job, ()), 202, {"Location": f"/jobs/{job['id']}"}, JSON)


@router.get(
    "/jobs/{id}",
    operation_id="get_job",
    summary="A job's progress and results",
    response_model=JobAnswer,
    responses=_OR_CSV | problems(404, 422, 503),
    openapi_extra=_job_input(),
)
async def get_job(request: Request) -> Response:
    """To follow a large job, set `offset` to the number of results that you already have."""
    job = await service_of(request).jobs.view(caller_of(request), request.path_params["id"], _offset(request))
    return await _respond(request, *job)


@router.delete(
    "/jobs/{id}",
    operation_id="cancel_job",
    summary="Cancel a job",
    response_model=JobAnswer,
    responses=_OR_CSV | problems(404, 422, 503),
    openapi_extra=_job_input(),
)
async def cancel_job(request: Request) -> Response:
    """The results so far are kept. A job that has ended stays as it is."""
    _offset(request)
    await service_of(request).jobs.cancel(caller_of(request), request.path_params["id"])
    return await get_job(request)


@asynccontextmanager
async def _admitted_book(request: Request) -> AsyncIterator[Book]:
    service = service_of(request)
    is_csv = media_type(request, JSON, *_SHEETS) != JSON
    charset = re.search(r'charset="?([\w.:-]+)', request.headers["content-type"], re.IGNORECASE)
    declared = request.headers.get("content-length", "")

    def read(body: bytes) -> Book:
        query = request.query_params.multi_items()
        return read_book(body, is_csv, query, service.settings, charset[1] if charset else None)

    with service.admit_book(int(declared) if declared.isdecimal() else None):
        yield await decode(await read_body(request, service.settings, "max_book_bytes"), read)


def _offset(request: Request) -> int:
    for name in request.query_params.keys() - {"offset"}:
        raise invalid(ascii(name[:40])[1:-1], f"unknown parameter; {suggest(name, ['offset'])}")
    text = request.query_params.get("offset", "0")
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise invalid("offset", "must be a whole number of trades, from 0")
    return int(text)


def _wants_csv(accept: str) -> bool:
    weights = {}
    for choice in accept.lower().split(","):
        weight = re.search(r";\s*q=([01](\.\d+)?)", choice)
        weights[choice.partition(";")[0].strip()] = float(weight[1]) if weight else 1.0
    return weights.get(CSV, 0) > weights.get(JSON, 0)


async def _respond(request: Request, fields: dict[str, Any], answers: list[bytes]) -> Response:
    headers = {"Vary": "Accept", "Cache-Control": "no-store"}
    if not _wants_csv(request.headers.get("accept", "")):
        return Response(with_results(fields, answers), 200, headers, JSON)
    # A row for the total would be counted twice by whoever sums the column.
    headers["Tiltmc-Summary"] = write_json(fields).decode()
    return Response(await asyncio.to_thread(write_csv, answers), 200, headers, CSV)
