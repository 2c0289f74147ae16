"""One set of paths, many strikes.

A smoothed run spends most of its time on what no strike changes: aiming a line, drawing normals and moving the
spots. A ladder keeps a finished run's lines, and integrates a neighbour's payoff along them. That is unbiased for
any strike, as is the first run's control variate, so a poor match can only widen an interval.
"""

import copy
import functools
import time
from typing import Any, NamedTuple

import numpy as np

from tiltmc import stopping
from tiltmc.answer import Outcome, build_result
from tiltmc.arrays import Vector
from tiltmc.models.base import Line, Paths
from tiltmc.products.base import Product
from tiltmc.products.level import LevelProduct
from tiltmc.result import Result
from tiltmc.smoothing.lognormal import LineSmoothed
from tiltmc.tally import Tally
from tiltmc.tasks import Job

_MOST_VALUES = 2**18  # Spots in the paths that are kept.
_RAW_SAMPLE = 256


class _Shared(NamedTuple):
    line: Line
    weights: Vector
    control: Vector
    counts: Vector
    masses: Vector
    raw_paths: Paths
    raw_weights: Vector


def terms(product: Product) -> tuple[Any, ...] | None:
    """What the rungs of one ladder have in common, besides their model and options. `None` has no ladder."""
    if not isinstance(product, LevelProduct) or getattr(product, "strike", None) is None:
        return None
    names = (name for name in product.__dataclass_fields__ if name not in ("strike", "quantity"))
    return type(product), *(getattr(product, name) for name in names)


class Ladder:
    def __init__(self, job: Job, draws: int) -> None:
        self._job, self._draws = job, draws
        model, problem = job.request.model, job.request.problem
        self._market = model.state(), model.deviations(max(problem.timeline.expiry, 1e-9))
        self._scale = max(float(np.abs(self._market[0]).max()), 0.01)
        self._lead = problem.product
        self.position = self._lead.position(*self._market)
        self.size = 8 * (2 * draws + _RAW_SAMPLE) * job.plan.dimension + 50_000  # Roughly, in bytes.

    @classmethod
    def of(cls, job: Job, result: Result) -> "Ladder | None":
        """From a run that has just finished in this process, if its paths can serve other strikes."""
        request, plan, outline = job.request, job.plan, job.outline
        plain = request.chosen_method is None and not (request.greeks or request.diagnostics or request.accuracy.paths)
        if not (plain and result.converged and terms(request.problem.product) and plan.method.sampler == "sobol"):
            return None
        if outline.coarser_grids or outline.jumps or plan.control or result.paths * plan.dimension > _MOST_VALUES:
            return None
        smoothed = isinstance(job.estimator.integrand, LineSmoothed) and outline.paths_per_draw == 1
        return cls(job, result.paths) if smoothed else None

    def position_of(self, product: Product) -> list[float]:
        return product.bound(self._job.request.model).position(*self._market)

    def distance(self, position: list[float]) -> float:
        """From the first run's strike, in standard deviations."""
        if len(position) != len(self.position):
            return float("inf")
        return max((abs(mine - theirs) for mine, theirs in zip(self.position, position, strict=True)), default=0.0)

    def price(self, product: Product) -> Result | None:
        """A product with the first one's `terms`. `None` where these paths do not price it to the accuracy asked."""
        began, first, shared = time.monotonic(), self._job, self._shared
        bound = product.bound(first.request.model)
        if not (isinstance(bound, LevelProduct) and type(bound) is type(self._lead)):
            return None
        if not (bound.can_smooth and bound.is_monotone(self._smoothed.centre)):
            return None
        with np.errstate(all="ignore"):
            payoffs = bound.expected(shared.line) - shared.control
            weighted = payoffs * shared.weights
            sums = weighted.reshape(-1, len(shared.counts)).sum(axis=0)[None]
            tally = Tally(sums, shared.counts, shared.masses, float(np.abs(weighted).sum()), float(weighted @ payoffs))
            reading = stopping.read(tally, first.outline, True, self._scale, first.plan.dimension == 1)
            tolerance = first.request.accuracy.per_unit(product.quantity).tolerance(reading.price)
            if not reading.half_width <= tolerance or reading.saw_nothing:
                return None
            crude_variance = float(np.square(bound.payoff(shared.raw_paths) - reading.price) @ shared.raw_weights)
        job = copy.copy(first)
        job.request = first.request.restruck(product)
        outcome = Outcome(job, reading, self._draws, crude_variance, [], False)
        return build_result(outcome, True, 0, "warm", 1e3 * (time.monotonic() - began), [], None)

    @property
    def _smoothed(self) -> LineSmoothed:
        integrand = self._job.estimator.integrand
        assert isinstance(integrand, LineSmoothed)
        return integrand

    @functools.cached_property
    def _shared(self) -> _Shared:
        """Made when a second strike comes, since most trades have none."""
        job, smoothed, replicates = self._job, self._smoothed, self._job.outline.replicates
        assert isinstance(self._lead, LevelProduct)
        with np.errstate(all="ignore"):
            increments, weights = job.estimator.sample(job.request.seed, self._draws)
            weights = np.ones(self._draws) if weights is None else weights
            line = smoothed.line(increments)
            control = self._lead.expected(line) - smoothed(increments)
            raw_paths, tilts = smoothed.raw_paths(np.ascontiguousarray(increments[:, :_RAW_SAMPLE]))
        counts = np.full(replicates, self._draws / replicates)
        centred = job.plan.density is not None and job.plan.density.centred
        masses = weights.reshape(-1, replicates).sum(axis=0) if centred else counts
        return _Shared(line, weights, control, counts, masses, raw_paths, tilts * weights[: len(tilts)] / len(tilts))
