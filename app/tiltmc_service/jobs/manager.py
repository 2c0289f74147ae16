"""Accepting jobs, answering for them, and working on those that this replica can claim."""

import asyncio
import json
import logging
import re
import secrets
import zlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any, TypeVar

from tiltmc_service.books.book import Book
from tiltmc_service.books.outcome import Outcome, answer_in
from tiltmc_service.books.runner import BookRun, Workers
from tiltmc_service.books.total import Share, total_of
from tiltmc_service.cache import PlanCache
from tiltmc_service.documents import write_json
from tiltmc_service.jobs.store import UNFINISHED, Job, JobStore, Lease, MemoryJobs
from tiltmc_service.logs import fields, request_id
from tiltmc_service.problems import Problem
from tiltmc_service.settings import Settings

log = logging.getLogger(__name__)

T = TypeVar("T")

JOBS_AT_ONCE = 4
_MOST_ATTEMPTS = 5
_POLL_SECONDS = 0.5
_PAGE = 1000
_ID = re.compile(r"[0-9a-f]{32}")


class _LeaseLost(Exception):
    """The job was cancelled, or another replica has it."""


def open_store(settings: Settings) -> JobStore:
    if settings.redis_url is None:
        return MemoryJobs(settings)
    from tiltmc_service.jobs.redis import RedisJobs

    return RedisJobs(settings.redis_url.get_secret_value(), settings)


class Jobs:
    """Create it on the event loop. It claims jobs whenever `can_work()`."""

    def __init__(self, settings: Settings, workers: Workers, cache: PlanCache, can_work: Callable[[], bool]) -> None:
        self._settings, self._workers, self._cache, self._can_work = settings, workers, cache, can_work
        self._store = open_store(settings)
        self._working: dict[Lease, asyncio.Task[None]] = {}
        self._wake = asyncio.Event()
        self._claiming = asyncio.create_task(self._claim_for_ever())

    async def submit(self, owner: str, book: Book) -> dict[str, Any]:
        """It returns only once the job is stored."""
        job_id, trades = secrets.token_hex(16), len(book.entries)
        await self._store.create(job_id, owner, trades, await asyncio.to_thread(book.pack))
        self._wake.set()
        return _described(job_id, Job(owner, "queued", trades, 0))

    async def view(self, owner: str, job_id: str, offset: int = 0) -> tuple[dict[str, Any], list[bytes]]:
        """The job's fields, and its results from the trade at `offset` on."""
        job = await self._own(owner, job_id)
        answers: list[bytes] = []
        for first in range(offset, job.trades if job.finished else 0, _PAGE):
            page = await self._store.results(job_id, first, min(first + _PAGE, job.trades))
            # Stopping at a gap keeps each result at its trade's position, so that a poll can go on from there.
            shown = takewhile(bool, page) if job.status in UNFINISHED else page
            answers += (answer_in(packed) for packed in shown if packed)
            if job.status in UNFINISHED and None in page:
                break
        if job.status == "done" and len(answers) < job.trades - offset:
            job = job._replace(status="failed", ending=_error("some of its results have been removed from the store"))
        return _described(job_id, job._replace(finished=max(job.finished, len(answers)))), answers

    async def cancel(self, owner: str, job_id: str) -> None:
        await self._own(owner, job_id)
        await self._store.cancel(job_id)
        for lease, task in self._working.items():
            if lease.job_id == job_id:
                task.cancel()

    async def close(self) -> None:
        """Hand unfinished jobs back, so that another replica need not wait for their leases to run out."""
        tasks, leases = [self._claiming, *self._working.values()], list(self._working)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await asyncio.gather(*(self._store.release(lease, "queued") for lease in leases), return_exceptions=True)
        await self._store.close()

    async def _own(self, owner: str, job_id: str) -> Job:
        job = await self._store.get(job_id) if _ID.fullmatch(job_id) else None
        if job is None or job.owner != owner:
            raise Problem(404, "there is no such job: it may have expired, or belong to another API key")
        return job

    async def _claim_for_ever(self) -> None:
        while True:
            self._wake.clear()
            with suppress(Problem):
                while len(self._working) < JOBS_AT_ONCE and self._can_work() and (lease := await self._store.claim()):
                    self._start(lease)
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._wake.wait()

    def _start(self, lease: Lease) -> None:
        def forget(_: object) -> None:
            del self._working[lease]
            self._wake.set()

        self._working[lease] = asyncio.create_task(self._work(lease))
        self._working[lease].add_done_callback(forget)

    async def _work(self, lease: Lease) -> None:
        request_id.set(f"job-{lease.job_id[:8]}")  # Too little of the id to read the job by.
        try:
            async with asyncio.TaskGroup() as group:
                renewing = group.create_task(self._renew(lease))
                status, ending = await self._price(lease)
                renewing.cancel()
        except Exception as error:
            cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
            if isinstance(cause, _LeaseLost):
                return
            if isinstance(cause, Problem) and cause.status == 503:
                status, ending = "queued", b""  # The cluster has no workers just now.
                await asyncio.sleep(_POLL_SECONDS)
            else:
                log.error("A job failed", exc_info=cause)
                status, ending = "failed", _error("of a fault in tiltmc, which the server's log has")
        await _patiently(lambda: self._store.release(lease, status, ending))
        log.info("Left a job", extra=fields(status=status))

    async def _renew(self, lease: Lease) -> None:
        while True:
            await asyncio.sleep(min(self._settings.job_lease_seconds / 4, 1))
            await self._save(lease, {})

    async def _save(self, lease: Lease, results: dict[int, bytes]) -> None:
        if not await _patiently(lambda: self._store.save(lease, results)):
            raise _LeaseLost

    async def _price(self, lease: Lease) -> tuple[str, bytes]:
        if lease.attempts > _MOST_ATTEMPTS:
            return "failed", _error(f"{_MOST_ATTEMPTS} replicas in a row stopped while they worked on it")
        packed = await _patiently(lambda: self._store.book(lease.job_id))
        try:
            book = await asyncio.to_thread(Book.unpack, packed or b"")
            shares = await self._saved_shares(lease.job_id, len(book.entries))
        except (zlib.error, ValueError, LookupError, TypeError):
            return "failed", _error("its record in the store is damaged or missing")
        log.info("Took a job", extra=fields(trades=len(book.entries), finished=len(shares)))

        async def deliver(outcomes: dict[int, Outcome]) -> None:
            await self._save(lease, {position: outcome.pack() for position, outcome in outcomes.items()})
            shares.update((position, outcome.share) for position, outcome in outcomes.items())

        await BookRun(book, self._workers, self._cache, self._settings, deliver, shares).run()
        total = await asyncio.to_thread(total_of, (shares[position] for position in range(len(book.entries))))
        return "done", write_json({"total": total})

    async def _saved_shares(self, job_id: str, trades: int) -> dict[int, Share | None]:
        shares: dict[int, Share | None] = {}
        for first in range(0, trades, _PAGE):
            page = await _patiently(partial(self._store.results, job_id, first, min(first + _PAGE, trades)))
            shares |= {at: Outcome.unpack(packed).share for at, packed in enumerate(page, first) if packed}
        return shares


async def _patiently(call: Callable[[], Awaitable[T]]) -> T:
    """Wait out a fault of the store. Meanwhile the job stands still, and keeps the results that it could not save."""
    warned = False
    while True:
        try:
            return await call()
        except Problem as problem:
            if not warned:
                log.warning("A job is waiting for its store", extra=fields(error=problem.detail))
            warned = True
            await asyncio.sleep(_POLL_SECONDS)


def _error(cause: str) -> bytes:
    return write_json({"error": Problem(500, f"the job failed because {cause}; send it again").as_dict()})


def _described(job_id: str, job: Job) -> dict[str, Any]:
    progress = job.finished / job.trades if job.trades else float(job.status == "done")
    head = {"id": job_id, "status": job.status, "progress": progress, "trades": job.trades}
    return head | json.loads(job.ending or b"{}")
