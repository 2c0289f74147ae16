"""Pricing a book: chunks of trades go to the workers, sized so that each takes about one turn.

A turn is short, so a caller of /price never waits long for a worker. Time that a trade spends queueing does not
count against its cap, so a busy server makes a book slower and no less accurate.
"""

import asyncio
import heapq
import time
from collections import deque
from collections.abc import Awaitable, Callable, Container
from concurrent.futures import BrokenExecutor, Executor
from typing import Any, NamedTuple, TypeVar

from tiltmc import InvalidInput
from tiltmc_service import metrics
from tiltmc_service.books.book import Book
from tiltmc_service.books.chunk import Item, LongRun, Report, failure, price_chunk, timed
from tiltmc_service.books.outcome import Outcome, failed
from tiltmc_service.cache import PlanCache
from tiltmc_service.pricing import GRACE_SECONDS, submit
from tiltmc_service.problems import Problem, invalid, unavailable
from tiltmc_service.settings import Settings

T = TypeVar("T")

_FIRST_CHUNK = 16
_TASK_SECONDS = 0.04  # About what the engine puts in one task.
_LARGEST_CHUNK = 2048
_LONGEST_QUEUE_SECONDS = 600.0


class Workers(NamedTuple):
    """Where a book's work goes."""

    executor: Executor
    width: Callable[[], int]  # How many tasks it runs at once, just now.
    turn_seconds: Callable[[], float] = lambda: 0.025  # How long a task should take.


class BookRun:
    """`deliver` is given each trade's outcome exactly once, by position, in no fixed order."""

    def __init__(
        self,
        book: Book,
        workers: Workers,
        cache: PlanCache,
        settings: Settings,
        deliver: Callable[[dict[int, Outcome]], Awaitable[None]],
        finished: Container[int] = (),
    ) -> None:
        self._book, self._workers, self._cache, self._deliver = book, workers, cache, deliver
        # Workers are given the limits alone, and so no secret.
        self._limits = Settings.model_construct(**{name: value for name, value in settings if name.startswith("max_")})
        self._fresh = deque(position for position in range(len(book.entries)) if position not in finished)
        self._returned: list[Item] = []  # A heap, so that the results so far have few gaps.
        self._suspects: list[Item] = []  # They were in a chunk that killed its workers, and now go one by one.
        self._long_runs: deque[tuple[LongRun, float]] = deque()
        self._running: set[asyncio.Task[None]] = set()
        self._size = _FIRST_CHUNK

    async def run(self) -> None:
        """Cancelling it stops the work."""
        try:
            while True:
                # Two for each worker, so that none waits while the event loop takes in its last report.
                while len(self._running) < 2 * max(self._workers.width(), 1) and (step := self._next_step()):
                    self._running.add(asyncio.ensure_future(step))
                if not self._running:
                    return
                ended, _ = await asyncio.wait(self._running, return_when=asyncio.FIRST_COMPLETED)
                for task in ended:
                    self._running.remove(task)
                    task.result()
        finally:
            for task in self._running:
                task.cancel()
            await asyncio.gather(*self._running, return_exceptions=True)

    def _next_step(self) -> Awaitable[None] | None:
        if self._long_runs:
            return self._finish(*self._long_runs.popleft())
        if self._suspects:
            return self._price([self._suspects.pop()])
        waiting = len(self._returned) + len(self._fresh)
        size = min(self._size, -(-waiting // max(self._workers.width(), 1)))
        items = [heapq.heappop(self._returned) for _ in range(min(size, len(self._returned)))]
        positions = [self._fresh.popleft() for _ in range(size - len(items))]
        items += [Item(position, self._book.entries[position]) for position in positions]
        return self._price(items) if items else None

    async def _call(self, function: Callable[..., T], *arguments: Any) -> T:
        async with asyncio.timeout(self._limits.max_ms / 1000 + GRACE_SECONDS + _LONGEST_QUEUE_SECONDS):
            return await submit(self._workers.executor, function, *arguments)

    async def _price(self, items: list[Item]) -> None:
        turn = self._workers.turn_seconds()
        try:
            report = await self._call(price_chunk, items, self._book.options, self._limits, 1.5 * turn)
        except (BrokenExecutor, TimeoutError):
            if len(items) > 1:
                self._suspects += reversed(items)
            else:
                await self._deliver({items[0].position: failed(items[0].entry, _lost())})
            return
        self._long_runs += ((long_run, time.monotonic()) for long_run in report.long_runs)
        begun = report.outcomes.keys() | {long_run.position for long_run in report.long_runs}
        if begun:
            reached = len(begun) + len(report.unplanned)
            self._size = max(min(round(reached * turn / max(report.seconds, 1e-6)), 4 * self._size, _LARGEST_CHUNK), 1)
        await self._take_in(report)
        for item in items:
            if key := report.unplanned.get(item.position):
                item = item._replace(looked_up=True, stored=await self._cache.find(key))
            if item.position not in begun:
                heapq.heappush(self._returned, item)

    async def _finish(self, long_run: LongRun, arrived: float) -> None:
        """Its tasks take one worker while the book has other work, and all of them once it has none."""
        position, run, stopped_on_error = long_run
        entry, report, planned = self._book.entries[position], Report(), run.to_store
        run.cap.excuse(time.monotonic() - arrived)
        try:
            while not run.done:
                tasks, began = run.tasks(), time.monotonic()
                hands = min(max(2 * self._workers.width() // len(self._running), 1), len(tasks))
                each = min(max(round(self._workers.turn_seconds() / _TASK_SECONDS), 1), len(tasks) // hands)
                groups = [tasks[hand * each : (hand + 1) * each] for hand in range(hands)]
                async with asyncio.TaskGroup() as calls:
                    replies = [calls.create_task(self._call(timed, group)) for group in groups]
                results, seconds = zip(*(reply.result() for reply in replies), strict=True)
                worked = max(max(seconds), sum(seconds) / max(self._workers.width(), 1))
                run.cap.excuse(max(time.monotonic() - began - worked, 0.0))
                run.absorb([result for group in results for result in group])
            report.add(position, entry, run.result(), stopped_on_error)
        except Exception as raised:
            error = raised.exceptions[0] if isinstance(raised, ExceptionGroup) else raised
            if isinstance(error, Problem) and error.status == 503:
                raise error from None  # There are no workers, which is no fault of this trade.
            if isinstance(error, BrokenExecutor | TimeoutError):
                error = _lost()
            elif isinstance(error, InvalidInput):
                error = invalid(error.field, error.message)
            report.outcomes[position] = failure(entry, error)
        if run.to_store and run.to_store is not planned:
            report.anchors.append(run.to_store)
        await self._take_in(report)

    async def _take_in(self, report: Report) -> None:
        for name, count in report.counts.items():
            if name == "unconverged":
                metrics.UNCONVERGED.inc(count)
            else:
                (metrics.PATHS if name in ("estimate", "pilot") else metrics.CACHE_OUTCOMES).labels(name).inc(count)
        for anchor in report.anchors:
            await self._cache.keep(anchor)
        if report.outcomes:
            await self._deliver(report.outcomes)


async def price_book(
    book: Book,
    workers: Workers,
    cache: PlanCache,
    settings: Settings,
    on_progress: Callable[[float], None] = lambda _: None,
) -> list[Outcome]:
    """Every trade's outcome, in the book's order."""
    outcomes: dict[int, Outcome] = {}

    async def deliver(more: dict[int, Outcome]) -> None:
        outcomes.update(more)
        on_progress(len(outcomes) / len(book.entries))

    await BookRun(book, workers, cache, settings, deliver).run()
    return [outcomes[position] for position in range(len(book.entries))]


def _lost() -> Problem:
    return unavailable("compute workers died or hung on this trade; send it again")
