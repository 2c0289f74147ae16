"""What a worker does with a few trades of a book: check them, find their plans, and price them."""

import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from cachetools import LRUCache

from tiltmc import reuse
from tiltmc.request import Request
from tiltmc.result import Result
from tiltmc.run import Run, start
from tiltmc_service.books.book import Entry
from tiltmc_service.books.outcome import Outcome, failed, priced
from tiltmc_service.cache.plans import ANCHORS_PER_SHAPE
from tiltmc_service.problems import Problem, invalid_fields
from tiltmc_service.schemas import AnyModel, AnyProduct, Calendar, Schema, parse, refusing
from tiltmc_service.schemas.books import BookTrade
from tiltmc_service.settings import Settings
from tiltmc_service.workers import calls

log = logging.getLogger(__name__)

_ANCHOR_BYTES = 32 << 20


class Item(NamedTuple):
    position: int
    entry: Entry
    looked_up: bool = False  # The shared cache has been asked, and `stored` is what it had.
    stored: reuse.StoredPlan | None = None


class LongRun(NamedTuple):
    position: int
    run: Run
    stopped_on_error: bool


@dataclass
class Report:
    """An item that is in none of the first three was not reached in time."""

    outcomes: dict[int, Outcome] = field(default_factory=dict)
    long_runs: list[LongRun] = field(default_factory=list)
    unplanned: dict[int, reuse.PlanKey] = field(default_factory=dict)  # To look up in the shared cache.
    anchors: list[reuse.StoredPlan] = field(default_factory=list)  # Newly fitted.
    counts: Counter[str] = field(default_factory=Counter)  # For the metrics.
    seconds: float = 0.0

    def add(self, position: int, entry: Entry, result: Result, stopped_on_error: bool) -> None:
        self.outcomes[position] = priced(entry, result, stopped_on_error)
        self.counts[result.cache] += 1
        self.counts["estimate"] += result.paths
        self.counts["pilot"] += result.pilot_paths
        self.counts["unconverged"] += not result.converged


class _Anchors:
    """The fitted plans that this process has met, so that most trades need not ask the shared cache."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_shape: LRUCache[str, dict[reuse.PlanKey, reuse.StoredPlan]] = LRUCache(
            _ANCHOR_BYTES, lambda plans: min(sum(len(plan.plan) + 1000 for plan in plans.values()), _ANCHOR_BYTES)
        )

    def nearest(self, key: reuse.PlanKey, offered: reuse.StoredPlan | None) -> reuse.StoredPlan | None:
        if offered and offered.key.exact == key.exact:
            return offered
        with self._lock:
            plans = self._by_shape.get(key.shape, {}) | ({offered.key: offered} if offered else {})
        return plans[best] if (best := key if key in plans else reuse.nearest(key, plans)) else None

    def keep(self, stored: reuse.StoredPlan | None) -> None:
        if stored and stored.anchor:
            with self._lock:
                plans = self._by_shape.get(stored.key.shape, {}) | {stored.key: stored}
                self._by_shape[stored.key.shape] = dict(list(plans.items())[-ANCHORS_PER_SHAPE:])


_anchors = _Anchors()


class _Model(Schema):
    model: AnyModel


class _Product(Schema):
    product: AnyProduct


class _Checker:
    """Turns entries into requests, and checks once what they have in common."""

    def __init__(self, options: str, limits: Settings) -> None:
        self._defaults, self._limits = json.loads(options), limits
        self._options = lru_cache(None)(self._read_options)
        self._model = lru_cache(None)(self._read_model)

    def request(self, entry: Entry) -> tuple[Request, bool]:
        """And whether it may use the cache."""
        if entry.errors:
            raise invalid_fields(list(entry.errors))
        own = json.loads(entry.rest)
        product = {"product": own.pop("product")} if "product" in own else {}
        options = self._options(json.dumps(own) if own else "{}")
        calendar = options.calendar()
        model = self._model(entry.model, calendar)
        built = parse(_Product, product, self._limits).product.build(calendar, "product")
        return options.request_for(model, built, self._limits), options.cache

    def _read_options(self, own: str) -> BookTrade:
        return parse(BookTrade, self._defaults | json.loads(own) | {"model": None, "product": None}, self._limits)

    def _read_model(self, text: str, calendar: Calendar) -> Any:
        return parse(_Model, {"model": json.loads(text)} if text else {}, self._limits).model.build(calendar, "model")


def warm_up() -> None:
    """Called through this module, so that no book holds a worker while the schemas load."""
    calls.warm_up()


def timed(tasks: Sequence[Callable[[], Any]]) -> tuple[list[Any], float]:
    """The results of some tasks of a long run, and the seconds that they took."""
    began = time.monotonic()
    return [task() for task in tasks], time.monotonic() - began


def price_chunk(items: list[Item], options: str, limits: Settings, seconds: float) -> Report:
    """Take items in turn for about `seconds`, and at least one."""
    began, checker, report = time.monotonic(), _Checker(options, limits), Report()
    for item in items:
        try:
            with refusing():
                _price(item, *checker.request(item.entry), report)
        except Exception as error:
            report.outcomes[item.position] = failure(item.entry, error)
        if time.monotonic() - began > seconds:
            break
    report.seconds = time.monotonic() - began
    return report


def failure(entry: Entry, error: Exception) -> Outcome:
    if not isinstance(error, Problem):
        log.error("A trade of a book failed", exc_info=error)
        error = Problem(500, "a fault in tiltmc on this trade; the server's log has it")
    return failed(entry, error)


def _price(item: Item, request: Request, caching: bool, report: Report) -> None:
    stored = None
    if caching and (key := request.key):
        stored = _anchors.nearest(key, item.stored)
        if not item.looked_up and (stored is None or reuse.distance(key, stored.key) > reuse.REUSE_RADIUS):
            report.unplanned[item.position] = key
            return
        _anchors.keep(item.stored)
    run, stopped_on_error = start(request, stored, caching=caching), request.accuracy.paths is None
    if run.to_store and run.to_store.anchor:
        _anchors.keep(run.to_store)
        report.anchors.append(run.to_store)
    if run.done:
        report.add(item.position, item.entry, run.result(), stopped_on_error)
    else:
        report.long_runs.append(LongRun(item.position, run, stopped_on_error))
