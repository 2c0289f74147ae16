"""What a store of jobs offers, and the one in this process's memory.

A replica works on a job under a lease, which it keeps by saving. A lease that runs out passes to the next replica
that asks, and from then on the store refuses the old holder's saves: so no result is lost or doubled.
"""

import secrets
import time
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from tiltmc_service.problems import Problem, unavailable
from tiltmc_service.settings import Settings, variable

UNFINISHED = ("queued", "running")
_RESULT_BYTES = 1000  # Reserved for each trade until the job ends.


class Job(NamedTuple):
    owner: str
    status: str
    trades: int
    finished: int
    ending: bytes = b""  # JSON: the `total` of a job that is done, or the `error` of one that failed.


class Lease(NamedTuple):
    job_id: str
    token: str
    attempts: int  # Leases in a row, this one included, under which no result was saved.


class JobStore(Protocol):
    """Any method may raise a Problem of status 503, and may then be called again."""

    async def create(self, job_id: str, owner: str, trades: int, book: bytes) -> None: ...

    async def get(self, job_id: str) -> Job | None: ...

    async def book(self, job_id: str) -> bytes | None: ...

    async def results(self, job_id: str, first: int, stop: int) -> list[bytes | None]:
        """By position; `None` where a trade is not finished."""

    async def cancel(self, job_id: str) -> None:
        """Unless it has ended."""

    async def claim(self) -> Lease | None:
        """The oldest job that nobody holds. It also forgets the jobs that ended long enough ago."""

    async def save(self, lease: Lease, results: dict[int, bytes]) -> bool:
        """Add results and renew the lease. False if the lease is gone, as it is once the job is cancelled."""

    async def release(self, lease: Lease, status: str, ending: bytes = b"") -> None:
        """End the job, or with `queued` hand it back."""

    async def close(self) -> None: ...


def queue_is_full(settings: Settings) -> Problem:
    return unavailable(f"{settings.max_jobs} jobs are queued or running ({variable('max_jobs')}); try again later", 5)


@dataclass
class _Record:
    owner: str
    trades: int
    book: bytes
    size: int
    status: str = "queued"
    token: str = ""
    ending: bytes = b""
    forget_at: float = float("inf")
    results: dict[int, bytes] = field(default_factory=dict)


class MemoryJobs:
    """Its jobs die with the process, so its leases never run out."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._records: dict[str, _Record] = {}  # Oldest first.

    async def create(self, job_id: str, owner: str, trades: int, book: bytes) -> None:
        self._forget()
        records, size = self._records.values(), len(book) + (trades + 1) * _RESULT_BYTES
        if sum(record.status in UNFINISHED for record in records) >= self._settings.max_jobs:
            raise queue_is_full(self._settings)
        if size + sum(record.size for record in records) > self._settings.job_memory_bytes:
            cause = f"the memory for jobs is full ({variable('job_memory_bytes')})"
            raise unavailable(f"the job was not accepted: {cause}; try again when older ones have expired", 60)
        self._records[job_id] = _Record(owner, trades, book, size)

    async def get(self, job_id: str) -> Job | None:
        if (record := self._records.get(job_id)) is None:
            return None
        return Job(record.owner, record.status, record.trades, len(record.results), record.ending)

    async def book(self, job_id: str) -> bytes | None:
        return self._records[job_id].book

    async def results(self, job_id: str, first: int, stop: int) -> list[bytes | None]:
        results = self._records[job_id].results if job_id in self._records else {}
        return [results.get(position) for position in range(first, stop)]

    async def cancel(self, job_id: str) -> None:
        if (record := self._records.get(job_id)) and record.status in UNFINISHED:
            self._settle(record, "cancelled", b"")

    async def claim(self) -> Lease | None:
        self._forget()
        for job_id, record in self._records.items():
            if record.status == "queued":
                record.status, record.token = "running", secrets.token_hex(8)
                return Lease(job_id, record.token, 1)
        return None

    async def save(self, lease: Lease, results: dict[int, bytes]) -> bool:
        if record := self._held(lease):
            record.results.update(results)
        return record is not None

    async def release(self, lease: Lease, status: str, ending: bytes = b"") -> None:
        if record := self._held(lease):
            self._settle(record, status, ending)

    async def close(self) -> None:
        self._records.clear()

    def _held(self, lease: Lease) -> _Record | None:
        record = self._records.get(lease.job_id)
        return record if record and record.token == lease.token else None

    def _settle(self, record: _Record, status: str, ending: bytes) -> None:
        record.status, record.token, record.ending = status, "", ending
        if status not in UNFINISHED:
            record.book, record.forget_at = b"", time.monotonic() + self._settings.job_ttl_seconds
            record.size = _RESULT_BYTES + sum(map(len, record.results.values()))

    def _forget(self) -> None:
        now = time.monotonic()
        self._records = {job_id: record for job_id, record in self._records.items() if record.forget_at > now}
