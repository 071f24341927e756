"""What a tuning to a state decides before each stage. The journal keeps it, so that resuming fits nothing twice."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

from labctl.optics.quantities import FRAME
from labctl.records.entries import Step
from labctl.tuning.search import Guess

SURVEY, AIM, CONFIRM = "survey", "aim", "confirm"


class Estimate(NamedTuple):
    value: float
    error: float


@dataclass(frozen=True, kw_only=True)
class FitSummary:
    """What the last fit says, for the report and for judging the fresh counts. Each estimate is of the fidelity."""

    before: Estimate | None  # at the start, if it is known where the axes stood
    as_prepared: Estimate | None  # at the setting that `--state` would have chosen before
    on_the_way: list[Estimate]
    at_the_end: Estimate
    losses: dict[str, float]  # to the amount of entanglement, and to missing plates
    left_to_gain: float
    is_settled: bool  # whether that is near the goal
    is_poor: bool  # whether the counts missed the model
    errors: dict[str, float]  # of the fitted values
    fitted_counts: dict[str, float]  # of the pair A-B, by step

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        estimates = {
            "before": stored["before"] and Estimate(*stored["before"]),
            "as_prepared": stored["as_prepared"] and Estimate(*stored["as_prepared"]),
            "on_the_way": [Estimate(*each) for each in stored["on_the_way"]],
            "at_the_end": Estimate(*stored["at_the_end"]),
        }
        return cls(**{**stored, **estimates})


@dataclass(frozen=True, kw_only=True)
class Stage:
    kind: str  # survey, aim or confirm
    steps: Sequence[Step]
    dwell_s: float  # the shortest, as lengthened for a dim source
    guesses: list[Guess] = field(default_factory=list)  # the fits so far, the likeliest first
    reach: dict[str, float] = field(default_factory=dict)  # how far the compensator is sent, by that value's name
    setting: dict[str, float] = field(default_factory=dict)  # the best so far, with any frame's angles
    summary: FitSummary | None = None  # only for a confirmation

    @property
    def frame(self) -> dict[str, float]:
        return {name: angle for name, angle in self.setting.items() if name.startswith(FRAME)}

    @property
    def positions(self) -> dict[str, float]:
        return {role: x for role, x in self.setting.items() if not role.startswith(FRAME)}

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        parsed = {
            "steps": [Step.from_json(step) for step in stored["steps"]],
            "guesses": [(tuple(fibres), values) for fibres, values in stored["guesses"]],
            "summary": stored["summary"] and FitSummary.from_json(stored["summary"]),
        }
        return cls(**{**stored, **parsed})
