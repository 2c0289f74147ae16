"""A run: rounds of tasks, until the answer is good enough.

How a round is cut into tasks depends on the model of the work alone, and tallies merge in order.
So the answer has the same bits wherever the tasks are run.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tiltmc import reuse, stopping
from tiltmc.accuracy import MOST_PATHS
from tiltmc.answer import Outcome, build_result
from tiltmc.diagnostics import diagnose
from tiltmc.planning import Planned, find_plan
from tiltmc.request import Request
from tiltmc.result import Result
from tiltmc.tally import Tally
from tiltmc.tasks import Draw, Job, Refine

_TASK_WORK = 4e7  # Modelled nanoseconds.
_MOST_TASKS = 512
_PILOT_SHARE = 0.5  # Of the time cap.
_RAW_SAMPLE = 128


class Run:
    """Give the results of `tasks` to `absorb`, in order, until `done`. Only the tasks run kernels."""

    def __init__(self, request: Request, planned: Planned, job: Job, caching: bool, began: float) -> None:
        self._request, self._caching, self._began = request, caching, began
        self._target = request.accuracy.per_unit(request.product.quantity)
        self._cache = planned.cache if caching else "off"
        self._scale = max(float(np.abs(request.model.state()).max()), 0.01)
        self._pilot_paths = 0
        self._refinement: int | None = None  # The finer grid that is awaiting its plan.
        self._raw_variance: float | None = None
        self._diagnostics: dict[str, Any] | None = None
        self._warnings: list[str] = []
        self._converged = self.done = False
        self.to_store: reuse.StoredPlan | None = None
        self.progress = 0.0
        self._begin(planned, job)

    def _begin(self, planned: Planned, job: Job) -> None:
        request, outline = self._request, job.outline
        self._job, self._planned = job, planned
        self._pilot_paths += planned.pilot_paths
        self._tally: Tally | None = None
        self._history: list[tuple[int, float]] = []
        if self._caching and request.key and planned.cache != "hit" and not planned.cut_short:
            self.to_store = reuse.store(request.key, planned.plan, anchor=planned.fitted)
        self._is_certain = request.problem.simulation.is_certain
        self._is_closed_form = self._is_certain or (outline.is_smoothed and planned.plan.dimension == 1)
        if self._is_certain:
            self._goal = 2
        elif request.accuracy.paths:
            self._goal = max(-(-request.accuracy.paths // outline.paths_per_draw), 1)
        elif job.plan.method.has_replicates:
            least = 256 if outline.is_smoothed and not (outline.jumps or outline.coarser_grids) else 1024
            self._goal = outline.replicates << max(math.ceil(math.log2(least / outline.replicates)), 3)
        else:
            self._goal = 4096

    def __getstate__(self) -> dict[str, Any]:
        # Another machine's clock has another origin.
        return self.__dict__ | {"_began": self._began - time.monotonic()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_began": state["_began"] + time.monotonic()}

    def seconds_left(self) -> float:
        return self._request.accuracy.max_ms / 1e3 - (time.monotonic() - self._began)

    @property
    def job(self) -> Job:
        return self._job

    def excuse(self, seconds: float) -> None:
        """Leave time that was spent waiting for a worker out of the cap."""
        self._began += seconds

    @property
    def _count(self) -> int:
        return self._tally.count if self._tally else 0

    def work_ms(self) -> float:
        """The modelled time of what is left of this round."""
        return (self._goal - self._count) * self._job.outline.cost / 1e6

    def tasks(self) -> list[Callable[[], Any]]:
        if self._refinement is not None:
            return [Refine(self._request, self._job.plan, self._refinement, _PILOT_SHARE * self.seconds_left())]
        outline, first, seconds = self._job.outline, self._count, self.seconds_left()
        size = outline.width * max(int(_TASK_WORK / (outline.width * outline.cost)), 1)
        edges = [first, *range(first - first % size + size, self._goal, size)[:_MOST_TASKS]]
        self._edges = edges if len(edges) > _MOST_TASKS else [*edges, self._goal]
        return [Draw(self._job, *ends, seconds) for ends in zip(self._edges, self._edges[1:], strict=False)]

    def absorb(self, results: Sequence[Any]) -> None:
        """Take the results of the first few of the last `tasks`, or of all of them."""
        if self._refinement is not None:
            self._refinement = None
            if results and self.seconds_left() > 0:
                self._pilot_paths += self._count * self._job.outline.paths_per_draw
                self._previous = self._outcome()
                self._begin(*results[0])
            else:
                self._finish(False)
            return
        for tally, stop in zip(results, self._edges[1:], strict=False):
            self._tally = self._tally + tally if self._tally else tally
            if self._count < stop:  # The time cap cut it short, so later tallies would leave a gap.
                break
        if self._tally is None:
            self.done = self.seconds_left() <= 0
        elif self._count >= self._goal:
            self._decide()
        elif self.seconds_left() <= 0:
            self._finish(not self._target.paths and self._is_within(self._reading()))
        elif self._target.paths:
            self.progress = self._count / self._goal

    def _reading(self) -> stopping.Reading:
        assert self._tally is not None
        return stopping.read(self._tally, self._job.outline, not self._target.paths, self._scale, self._is_closed_form)

    def _is_within(self, reading: stopping.Reading) -> bool:
        return reading.half_width <= self._target.tolerance(reading.price) or (reading.is_exact and not reading.bias)

    def _decide(self) -> None:
        reading, outline, count = self._reading(), self._job.outline, self._count
        self._history.append((count * outline.paths_per_draw, reading.std_error))
        if self._target.paths or self._is_certain:
            return self._finish(True, reading)
        if self._is_within(reading):
            spread = math.sqrt(self._crude_variance(reading))
            if self.seconds_left() <= 0 or not stopping.greeks_need_more(reading, outline, count, spread):
                return self._finish(True, reading)
            self._goal = 2 * count
            return None
        tolerance, cap = self._target.tolerance(reading.price), self._request.accuracy.max_ms
        more = stopping.extra_refinement(reading, self._target, self._request.max_dimension // self._job.plan.dimension)
        if more and self.seconds_left() > 0.3e-3 * cap:
            self._refinement = self._job.plan.refinement + more
            return None
        share_of_cap = count * outline.cost / (1e6 * cap)
        if reason := stopping.reason_to_give_up(reading, self._target, count, share_of_cap, self._scale):
            self._warnings.append(reason)
            return self._finish(False, reading)
        if 2 * count > MOST_PATHS:
            self._warnings.append("The run reached the most paths that it may use before it reached the tolerance.")
            return self._finish(False, reading)
        if self.seconds_left() <= 0:
            return self._finish(False, reading)
        shortfall = reading.sampling / max(tolerance - reading.bias, 0.5 * tolerance, 1e-300)
        self._goal = min(
            stopping.growth(max(shortfall, 1.0), count, outline, self._job.plan.method.has_replicates), MOST_PATHS
        )
        self.progress = max(self.progress, min(max(shortfall, 1.0) ** -2, 0.99), 1 - 1e3 * self.seconds_left() / cap)
        return None

    def _finish(self, converged: bool, reading: stopping.Reading | None = None) -> None:
        self._converged, self.done, self.progress = converged, True, 1.0
        self._final = reading or self._reading()

    def _crude_variance(self, reading: stopping.Reading) -> float:
        assert self._tally is not None
        if self._raw_variance is not None:
            return self._raw_variance
        return max(self._tally.squares / self._count - reading.price**2, 0.0)

    def _outcome(self) -> Outcome:
        reading = self._final if self.done and hasattr(self, "_final") else self._reading()
        return Outcome(self._job, reading, self._count, self._crude_variance(reading), self._history, self._is_certain)

    def result(self) -> Result:
        # The time cap can fall between a finer grid's plan and its first paths.
        outcome = self._outcome() if self._tally else self._previous
        warnings = list(self._warnings)
        if not self._converged and not warnings:
            warnings.append(
                "The time cap ended the run before it reached the accuracy asked for: raise accuracy.max_ms."
            )
        if self._planned.cut_short:
            warnings.append("The time cap cut the presimulation short, so its plan is a poorer one and was not stored.")
        elapsed_ms = 1e3 * (time.monotonic() - self._began)
        return build_result(
            outcome, self._converged, self._pilot_paths, self._cache, elapsed_ms, warnings, self._diagnostics
        )

    def advance(self, patience_ms: float = math.inf) -> None:
        """Run tasks in this process, while each round's modelled time is within `patience_ms`."""
        while not self.done and (self._tally is None or self.work_ms() <= patience_ms):
            results = []
            for task in self.tasks():
                results.append(task())
                if self.seconds_left() <= 0 or self.work_ms() > patience_ms:
                    break
            treated = self._job.outline.is_smoothed or self._job.plan.has_hedged_rule
            if self._raw_variance is None and treated and isinstance(results[0], Tally):
                price = float(results[0].sums[0].sum() / results[0].masses.sum())
                self._raw_variance = self._job.estimator.raw_variance(self._request.seed, _RAW_SAMPLE, price)
            self.absorb(results)


def start(
    request: Request,
    stored: reuse.StoredPlan | None = None,
    *,
    caching: bool = False,
    patience_ms: float = 25.0,
    spent_ms: float = 0.0,
) -> Run:
    """Plan, and run on while the work is short. `spent_ms` of the time cap has already gone, as in a queue."""
    began = time.monotonic() - spent_ms / 1e3
    with np.errstate(all="ignore"):
        ready = find_plan(request, stored, _PILOT_SHARE * (request.accuracy.max_ms - spent_ms) / 1e3)
        run = Run(request, ready.planned, Job(request, ready), caching, began)
        if request.diagnostics:
            run._diagnostics = diagnose(run._job, ready.problem, 0.25 * run.seconds_left())
        run.advance(patience_ms)
    return run
