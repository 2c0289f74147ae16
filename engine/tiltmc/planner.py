"""`auto`: try a few plans, cheapest and likeliest first, for as long as the search is small beside the run.

No method wins everywhere, and importance sampling can hurt Sobol, so every step is measured on the pilot.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tiltmc import gradients
from tiltmc.accuracy import Effort
from tiltmc.controls import fit_control
from tiltmc.errors import OutOfTime
from tiltmc.fitting import bare_plan, bridge_target, fit_line
from tiltmc.method import Method
from tiltmc.pilot import Pilot, Target
from tiltmc.plan import Plan
from tiltmc.problem import Integrand, Problem
from tiltmc.proposals.base import Fitted
from tiltmc.proposals.cross_entropy import CrossEntropy, settle
from tiltmc.proposals.gaussian import GaussianMixture
from tiltmc.proposals.survey import survey
from tiltmc.sampling.construction import Construction
from tiltmc.smoothing.lognormal import smooth_along_line
from tiltmc.trials import Contest, Trial

_SOBOL = Method(sampler="sobol", construction="bridge")
_DRIFT = CrossEntropy()
_WIDE_DRIFT = CrossEntropy(width=1.2)
_WIDEN = CrossEntropy(centred=True, width=1.35)
_TILTS = (_DRIFT, _WIDEN, _WIDE_DRIFT, CrossEntropy(centred=True))
_SAMPLE_PATHS = 1024
_RARE = 25.0  # A payoff's second moment over its squared mean size, above which its modes are sought.
_SMOOTHING_EDGE = 1.3  # Smoothed payoffs give steadier Greeks.


def choose_plan(problem: Problem, effort: Effort, pilot: Pilot, previous: Plan | None) -> tuple[Plan, Integrand]:
    """`previous` is a nearby problem's plan. If it does well here, the search ends after that one trial."""
    plain = bare_plan(problem, _SOBOL)
    smoothed = smooth_along_line(problem)
    integrand: Integrand = smoothed.hedged() if smoothed else problem
    first = _with_method(plain, smoothing=True, control_variate=integrand is not smoothed) if smoothed else plain
    # Widening costs next to nothing, and makes the replicates both closer together and nearer to normal.
    usual = first if smoothed and plain.dimension == 1 else _with_proposal(first, _WIDEN.unfitted(integrand))
    if previous and previous.dimension == plain.dimension:
        previous = replace(previous, rule=plain.rule)
        contest = Contest(problem, effort, pilot, previous, previous.integrand(problem))
    else:
        contest = Contest(problem, effort, pilot, usual, integrand)

    with contextlib.suppress(OutOfTime):
        search = _Search(problem, pilot, contest)
        if not contest.best.plan.method.smoothing or contest.best.integrand.jumps:
            search.scout(first, integrand)
        if not contest.affords(0, 3):
            return contest.best.plan, contest.best.integrand
        contest.lengthen()
        search.improve(contest.run(first, integrand))
        if smoothed and contest.affords(_SAMPLE_PATHS, 6):
            if contest.best.plan.method.control_variate:
                contest.enter(contest.run(_with_method(contest.best.plan, control_variate=False), smoothed))
            search.challenge(plain, problem, _SMOOTHING_EDGE)
        elif contest.affords(0, 30) and (line := fit_line(problem, pilot)) is not None:
            plan = replace(_with_method(plain, smoothing=True), line=line)
            search.challenge(plan, plan.integrand(problem))
    return contest.best.plan, contest.best.integrand


def _with_method(plan: Plan, **fields: object) -> Plan:
    return replace(plan, method=replace(plan.method, **fields))  # type: ignore[arg-type]


def _with_proposal(plan: Plan, fitted: Fitted) -> Plan:
    return replace(_with_method(plan, proposal=fitted.proposal), density=fitted.density)


class _Search:
    def __init__(self, problem: Problem, pilot: Pilot, contest: Contest) -> None:
        self._problem, self._pilot, self._contest = problem, pilot, contest

    def scout(self, plan: Plan, integrand: Integrand) -> None:
        """Look far out along the leading coordinates, for a part of the payoff that ordinary paths all miss."""
        contest, rows = self._contest, min(plan.dimension, self._problem.noise.factors + 1, 5)
        wide = GaussianMixture.shifted(np.zeros(rows), 3.0 if rows <= 2 else 2.2)
        seen = contest.run(replace(plan, density=wide), integrand)
        if seen.second_moment > 4 * contest.best.second_moment + 1e-300:
            contest.best = contest.best._replace(is_blind=True)

    def challenge(self, plan: Plan, integrand: Integrand, handicap: float = 1.0) -> None:
        """Another way of smoothing. It is developed further only if it starts within reach of the best."""
        trial = self._contest.run(plan, integrand)
        if self._contest.better(self._contest.best, trial, 1 / 30) is trial:
            self.improve(trial, handicap)

    def improve(self, start: Trial, handicap: float = 1.0) -> None:
        """Build on an unweighted bridge: first the construction, then a proposal, then a control variate."""
        contest, integrand, plan = self._contest, start.integrand, start.plan
        bridge = bridge_target(self._pilot, integrand)
        rare = contest.best.is_blind or not start.second_moment < _RARE * start.reading.magnitude**2
        guide = survey(bridge) if rare and contest.affords(4 * _SAMPLE_PATHS) else None
        if start.reading.saw_nothing and guide is None:
            return
        best = start
        if guide:  # The error of paths that seldom pay is itself too poorly known to compare.
            best = start._replace(is_blind=True)
            if contest.best.integrand is integrand:
                contest.best = contest.best._replace(is_blind=True)

        def attempt(candidate: Plan) -> None:
            nonlocal best
            if contest.affords(0):
                trial = contest.run(candidate, integrand)
                best = contest.better(best, trial)
                contest.enter(best, handicap)

        for rotated in self._constructions(plan, bridge, guide):
            if guide is None:
                attempt(rotated)
            elif (fitted := self._tilts(rotated, bridge, guide, (_DRIFT,))[0]).density:
                attempt(_with_proposal(rotated, fitted))
        unweighted = replace(_with_method(best.plan, proposal=None), density=None)
        drift = None
        if contest.affords(_SAMPLE_PATHS, 2):
            tilts = self._tilts(unweighted, bridge, guide, (_DRIFT, _WIDE_DRIFT) if guide else _TILTS)
            drift = _with_proposal(unweighted, tilts[0])
            for fitted in tilts[bool(guide) :]:
                if fitted.density:
                    attempt(_with_proposal(unweighted, fitted))
        if integrand is self._problem:
            for weighted in (drift, None if guide else unweighted):
                if weighted and contest.affords(3 * _SAMPLE_PATHS):
                    control = fit_control(self._problem, self._target(weighted, integrand), bridge, weighted.density)
                    if control:
                        attempt(replace(_with_method(weighted, control_variate=True), control=control))

    def _constructions(self, plan: Plan, bridge: Target, guide: GaussianMixture | None) -> Iterator[Plan]:
        if guide:
            yield plan
        if plan.dimension == 1:
            return
        if any(len(driver.steps) > 1 for driver in self._problem.noise.drivers):
            yield _with_method(plan, construction="pca")
        rows = gradients.gradient_rows(plan.dimension) + 9
        count = next((count for count in (64, 24, 8) if self._contest.affords(count * rows * (1 + count // 16))), 0)
        if count and (directions := gradients.leading_directions(bridge, count, guide)) is not None:
            yield replace(_with_method(plan, construction="gradient"), directions=directions)

    def _target(self, plan: Plan, integrand: Integrand) -> Target:
        return Target(self._pilot, integrand, Construction(plan.method.construction, integrand.noise, plan.directions))

    def _tilts(
        self, plan: Plan, bridge: Target, guide: GaussianMixture | None, tilts: tuple[CrossEntropy, ...]
    ) -> list[Fitted]:
        """Each of `tilts`, fitted to one sample."""
        target = self._target(plan, bridge.integrand)
        if guide:
            means = target.construction.invert(bridge.construction.apply(guide.means.T.copy()))
            sample, guide = settle(target, replace(guide, means=means.T.copy()), _SAMPLE_PATHS)
        else:
            sample = target.sample(_SAMPLE_PATHS)
        return [tilt.shape(sample, guide) for tilt in tilts]
