"""What a caller may ask to see of a run: its convergence, its proposal, and the payoff's effective dimension."""

from typing import Any

from tiltmc.problem import Problem
from tiltmc.tasks import Job


def diagnose(job: Job, problem: Problem, seconds: float) -> dict[str, Any]:
    return {"convergence": []}
