"""`auto`."""

from tiltmc.accuracy import Effort
from tiltmc.fitting import bare_plan
from tiltmc.method import Method
from tiltmc.pilot import Pilot
from tiltmc.plan import Plan
from tiltmc.problem import Integrand, Problem
from tiltmc.smoothing.lognormal import smooth_along_line


def choose_plan(problem: Problem, effort: Effort, pilot: Pilot, previous: Plan | None) -> tuple[Plan, Integrand]:
    smoothed = smooth_along_line(problem)
    method = Method(sampler="sobol", construction="bridge", smoothing=bool(smoothed), control_variate=bool(smoothed))
    return bare_plan(problem, method), smoothed.hedged() if smoothed else problem
