"""The answer to a risk request."""

import dataclasses
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class RiskResult:
    """The fields of the answer to `POST /risk`. An estimate is `{"value": .., "confidence_interval": [low, high]}`."""

    value: float
    value_interval: list[float]
    measures: list[dict[str, Any]]
    tail: list[dict[str, Any]]
    density: dict[str, list[float]]
    profile: dict[str, list[float]]
    positions: list[dict[str, Any]]
    converged: bool
    paths: int
    pilot_paths: int
    inner_paths: int
    method: dict[str, Any]
    seed: int
    elapsed_ms: float
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        """As JSON would hold it."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
