"""Following an exercise rule on fresh paths."""

import math
from typing import Any

import numpy as np

from tiltmc.arrays import Block, Cube, Indices, Vector
from tiltmc.compiler import kernel
from tiltmc.models.base import Bump, Model
from tiltmc.products.base import option_payoff
from tiltmc.products.bermudan import splines
from tiltmc.products.bermudan.features import draw, features_for
from tiltmc.products.bermudan.market import Market, Terms
from tiltmc.products.bermudan.rule import ExerciseRule

_FURTHEST_SHIFT = 1.2


class Holder:
    def __init__(self, terms: Terms, rule: ExerciseRule, model: Model, simulation: Any, bump: Bump) -> None:
        self._terms, self._rule, self._model, self._simulation = terms, rule, model, simulation
        self._market = Market.of(model, simulation)
        self._features = features_for(model, terms) if len(rule.coefficients) else None
        self._rejoining = self._way_back(bump) if rule.is_hedged and (bump.spot or bump.elapsed) else None

    def _way_back(self, bump: Bump) -> tuple[float, float] | None:
        """The shift and scale of the first normal that bring a bumped path onto the unbumped one by the first date.

        The two then exercise alike, so that delta, gamma and theta carry no noise from flipped decisions.
        """
        fitted, bumped = self._rule.market.first_step, self._market.first_step
        if fitted is None or bumped is None:
            return None
        shift = (fitted[0] - bumped[0] - math.log1p(bump.spot)) / bumped[1]
        return (shift, fitted[1] / bumped[1]) if abs(shift) < _FURTHEST_SHIFT else None

    def payoffs(self, normals: Block, raw: bool = False) -> Vector:
        if self._features is None:
            return self._with_foresight(normals)
        if self._rejoining is None or raw:
            return self._follow(normals, self._rule.is_hedged and not raw)[0]
        (shift, scale), moved = self._rejoining, normals.copy()
        moved[0] = shift + scale * normals[0]
        payoffs, expected = self._follow(moved, True)
        return expected + (payoffs - expected) * scale * np.exp(0.5 * (normals[0] ** 2 - moved[0] ** 2))

    def _with_foresight(self, normals: Block) -> Vector:
        terms = self._terms
        levels = terms.level(self._simulation.paths(normals).spots)
        paid = self._market.discounts[:, None] * option_payoff(terms.option, levels - terms.strike)
        return paid[0 if terms.today else 1 :].max(axis=0)

    def _follow(self, normals: Block, hedged: bool) -> tuple[Vector, float]:
        """The payoffs, and what the rule itself expects of them."""
        terms, rule, market, features, every = self._terms, self._rule, self._market, self._features, slice(0, None)
        assert features is not None
        sample = draw(self._model, self._simulation, normals)
        levels = np.ascontiguousarray(terms.level(sample.spots))
        before = levels[:-1]
        covariates = features.covariates(sample, before, every)
        fitted = splines.evaluate(splines.locate(before, rule.grids), covariates, rule.coefficients, features.states)
        if terms.option != "put":
            fitted *= terms.scales(before)
        offers = rule.market.offers(terms, sample.spots[:-1], before, every)
        dates, hedges = _exercise(offers, fitted)
        final, expected = levels[dates, np.arange(len(dates))], max(offers[0, 0], fitted[0, 0, 0])
        payoffs = market.discounts[dates] * option_payoff(terms.option, final - terms.strike)
        if not hedged:
            return payoffs, expected
        if market.european is not None:
            payoffs -= market.european_values(terms, final, dates)
        if rule.is_rare:
            # A control that runs up to the exercise would hide from importance sampling where the value lies. One that
            # runs on from there leaves nearly the European's payoff, which is easy for both that and Sobol points.
            if market.european is None:
                return payoffs + (fitted[1] * (np.arange(len(before))[:, None] >= dates)).sum(axis=0), 0.0
            return payoffs + market.discounts[-1] * option_payoff(terms.option, levels[-1] - terms.strike), 0.0
        european = 0.0 if market.european is None else float(market.european_values(terms, levels[0, :1], [0])[0])
        return payoffs - hedges + european, expected + european


@kernel
def _exercise(offers: Block, fitted: Cube) -> tuple[Indices, Vector]:
    """Each path's date of exercise, and its hedge's gains up to then."""
    count, width = offers.shape
    dates, hedges = np.full(width, count), np.zeros(width)
    for date in range(count - 1, -1, -1):
        offer, waiting, gain = offers[date], fitted[0, date], fitted[1, date]
        for p in range(width):
            stops = offer[p] > waiting[p]
            dates[p] = date if stops else dates[p]
            hedges[p] = 0.0 if stops else hedges[p] + gain[p]
    return dates, hedges
