"""A Bermudan in a book. Its holder follows one fitted rule, today, before the horizon and after it."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from tiltmc.accuracy import Effort
from tiltmc.arrays import Block, Cube, Vector
from tiltmc.fitting import fit_rule
from tiltmc.models.base import NO_BUMP, Model, Paths
from tiltmc.models.black_scholes import BlackScholes
from tiltmc.models.heston import Heston
from tiltmc.pilot import Pilot
from tiltmc.problem import Problem, Trade
from tiltmc.products.base import option_payoff
from tiltmc.products.bermudan import Bermudan
from tiltmc.products.bermudan.features import Sample
from tiltmc.products.european import European
from tiltmc.risk.closed_forms import Vanillas, as_vanilla
from tiltmc.risk.market import Market, View
from tiltmc.sampling.noise import Driver

_RULE_EFFORT = Effort(1e-3, 0.0, 0)


class Ruled(NamedTuple):
    product: Bermudan
    rule: Any
    holder: Any


def with_rule(model: Model, product: Bermudan, refinement: int, pilot: Pilot) -> Ruled:
    problem = Problem(Trade(model, product), refinement + 1)
    rule = fit_rule(problem, None, pilot, _RULE_EFFORT)
    return Ruled(product, rule, product.following(rule, model, problem.simulation, NO_BUMP))


class _Intervals:
    """From a driver's normals to one for each interval between exercises, made of its steps after the moment."""

    def __init__(self, driver: Driver, dates: Vector) -> None:
        times = np.r_[0.0, np.cumsum(driver.steps)]
        self._marks = np.searchsorted(0.5 * (times[1:] + times[:-1]), dates)
        self._weights = np.sqrt(driver.steps)
        self._sizes = np.sqrt(np.maximum(np.diff(times[self._marks]), 1e-300))

    def __call__(self, normals: Cube) -> Cube:
        flat = normals.reshape(len(normals), -1)
        sums = [self._weights[start:stop] @ flat[start:stop] for start, stop in itertools.pairwise(self._marks)]
        return (np.array(sums) / self._sizes[:, None]).reshape(-1, *normals.shape[1:])


class Exercised:
    """What the holder receives, less the rule's hedge from the moment on, which has a mean of 0 in every scenario."""

    def __init__(self, ruled: Ruled, model: Model, market: Market, view: View) -> None:
        self._ruled, self._model, self._market, self._view = ruled, model, market, view
        product, dates = ruled.product, market.dates[view.rows]
        self._from_rows = np.maximum(view.rows, market.row)
        later = market.dates[self._from_rows]
        # The interval that holds the moment keeps the share of its hedge that is still to come.
        self._shares = np.sqrt(np.diff(later) / np.maximum(np.diff(dates), 1e-300))[:, None]
        self._intervals = [_Intervals(driver, later) for driver in market.noise.drivers]
        carry = market.simulation.carry
        self._growths = np.exp(np.diff(carry.log_growth[carry.grid.marks[self._from_rows]], axis=0))
        self._to_moment = math.exp(market.interest_so_far)
        self._european = None
        if ruled.rule.market.european is not None:
            european = European(option=product.option, strike=product.strike, expiry=product.expiry)
            vanilla = as_vanilla(european, 1.0, model, market.moment)
            self._european = vanilla and Vanillas([vanilla], model, market.moment, market.dates)

    def _sample(self, paths: Paths, normals: Block) -> Sample:
        model, rows, steps = self._model, self._view.rows, len(self._market.step_times) - 1
        spots = paths.spots[rows]
        if isinstance(model, BlackScholes):
            return Sample(spots, self._intervals[0](self._market.simulation.shocks(normals)))
        first = self._intervals[0](normals[:steps, None])
        if not isinstance(model, Heston):
            return Sample(spots, first)
        assert paths.variances is not None
        own = model.rho * first + math.sqrt(1 - model.rho**2) * self._intervals[1](normals[steps:, None])
        later = np.maximum(paths.spots[self._from_rows, 0], 1e-300)
        returns = (later[1:] / (later[:-1] * self._growths) - 1) / np.maximum(self._shares, 1e-9)
        return Sample(spots, np.concatenate((own, first), axis=1), returns, paths.variances[rows])

    def payoffs(self, paths: Paths, normals: Block) -> Vector:
        (product, rule, holder), view = self._ruled, self._view
        is_certain = not len(rule.coefficients)
        sample = Sample(paths.spots[view.rows], np.empty((0, 1, 1))) if is_certain else self._sample(paths, normals)
        dates, levels, hedges = holder.exercise(sample, self._shares)
        payoffs = view.discounts[dates] * option_payoff(product.option, levels - product.strike)
        if self._european and not is_certain:  # The hedge is fitted to the premium over this option, a martingale.
            at_exercise = rule.market.european_values(holder.terms, levels, dates) * self._to_moment
            payoffs += (view.rows[dates] > self._market.row) * (self._european.values(paths) - at_exercise)
        return payoffs - hedges * self._to_moment
