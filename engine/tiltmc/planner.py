"""`auto`: try a few plans, cheapest and likeliest first, for as long as the search is small beside the run.

No method wins everywhere, and importance sampling can hurt Sobol, so every step is measured on the pilot.
"""

import contextlib
from dataclasses import replace

import numpy as np

from tiltmc.accuracy import Effort
from tiltmc.candidates import WIDEN, Candidates
from tiltmc.errors import OutOfTime
from tiltmc.fitting import bare_plan, fit_line
from tiltmc.method import Method
from tiltmc.pilot import Pilot
from tiltmc.plan import Plan
from tiltmc.problem import Integrand, Problem
from tiltmc.proposals.gaussian import GaussianMixture
from tiltmc.smoothing.lognormal import smooth_along_line
from tiltmc.trials import Contest

_SOBOL = Method(sampler="sobol", construction="bridge")
_SMOOTHING_EDGE = 1.3  # Smoothed payoffs give steadier Greeks.
_WITHIN_REACH = 100.0  # What a construction, a proposal and a control might together gain on a plain bridge.


def choose_plan(problem: Problem, effort: Effort, pilot: Pilot, previous: Plan | None) -> tuple[Plan, Integrand]:
    """`previous` is a nearby problem's plan. If it does well here, the search ends after that one trial."""
    plain, smoothed = bare_plan(problem, _SOBOL), smooth_along_line(problem)
    integrand: Integrand = smoothed.hedged() if smoothed else problem
    first = plain.with_method(smoothing=True, control_variate=integrand is not smoothed) if smoothed else plain
    if previous and previous.dimension == plain.dimension:
        previous = replace(previous, rule=plain.rule)
        contest = Contest(problem, effort, pilot, previous, previous.integrand(problem))
    else:
        # Widening costs next to nothing, and makes the replicates both closer together and nearer to normal.
        usual = first if smoothed and plain.dimension == 1 else first.with_proposal(WIDEN.unfitted(integrand))
        contest = Contest(problem, effort, pilot, usual, integrand)

    def challenge(plan: Plan, rival: Integrand, handicap: float = 1.0) -> None:
        trial = contest.run(plan, rival)
        if contest.better(contest.best, trial, 1 / _WITHIN_REACH) is trial:
            Candidates(problem, pilot, contest, trial, handicap).search()

    with contextlib.suppress(OutOfTime):
        if not contest.best.plan.method.smoothing or contest.best.integrand.jumps:
            _scout(contest, first, integrand)
        if contest.affords(0, 3):
            contest.lengthen()
            Candidates(problem, pilot, contest, contest.run(first, integrand)).search()
        if smoothed and contest.affords(0, 8):
            if contest.best.plan.method.control_variate:
                contest.enter(contest.run(contest.best.plan.with_method(control_variate=False), smoothed))
            challenge(plain, problem, _SMOOTHING_EDGE)
        elif contest.affords(0, 16) and (line := fit_line(problem, pilot)) is not None:
            along_line = replace(plain.with_method(smoothing=True), line=line)
            challenge(along_line, along_line.integrand(problem))
        contest.final()
    return contest.best.plan, contest.best.integrand


def _scout(contest: Contest, plan: Plan, integrand: Integrand) -> None:
    """Look far out along the leading coordinates, for a part of the payoff that ordinary paths all miss."""
    rows = min(plan.dimension, integrand.noise.factors + 1, 5)
    wide = GaussianMixture.shifted(np.zeros(rows), 3.0 if rows <= 2 else 2.2)
    if contest.run(replace(plan, density=wide), integrand).second_moment > 4 * contest.best.second_moment + 1e-300:
        contest.distrust(contest.best.integrand)
