"""How far a run has got, for the engine and for whoever follows its journal."""

from collections import deque
from collections.abc import Iterable

from labctl.bench.benchfile import Bench
from labctl.records.entries import Step
from labctl.sequencer.planner import Plan, step_s


class Tally:
    """Steps that are still to be chosen are *foreseen* from an outline, until a real step replaces each."""

    def __init__(self, bench: Bench) -> None:
        self.done = 0
        self.may_grow = False  # whether more rounds may follow, of which no outline is known
        self._bench, self._left_s = bench, 0.0
        self._expected_s: dict[str, float] = {}
        self._foreseen_s: dict[str, deque[float]] = {}  # by purpose

    @property
    def total(self) -> int:
        return len(self._expected_s) + sum(map(len, self._foreseen_s.values()))

    @property
    def left_s(self) -> float:
        return max(self._left_s, 0.0) + sum(map(sum, self._foreseen_s.values()))

    def begin(self, plan: Plan) -> None:
        self.may_grow = plan.time_limit_s is not None
        if plan.is_outline:
            self.foresee(plan.steps)

    def foresee(self, outline: Iterable[Step]) -> None:
        """Take an outline for all that is left of its steps' purposes."""
        fresh: dict[str, deque[float]] = {}
        for step in outline:
            fresh.setdefault(step.purpose, deque()).append(step_s(self._bench, step))
        self._foreseen_s |= fresh

    def close(self, purpose: str | None = None) -> None:
        """Foresee no more steps of one purpose, or of any."""
        self._foreseen_s = {key: left for key, left in self._foreseen_s.items() if purpose not in (key, None)}

    def expect(self, step: Step, is_done: bool = False) -> None:
        if step.id not in self._expected_s:
            if foreseen := self._foreseen_s.get(step.purpose):
                foreseen.popleft()
            self._expected_s[step.id] = step_s(self._bench, step)
            self._left_s += self._expected_s[step.id]
            self.advance(step.id, int(is_done))

    def advance(self, step_id: str, by: int) -> None:
        """Count a step as taken (1) or set aside (-1). One that was never expected, such as a probe, is left out."""
        if step_id in self._expected_s:
            self.done, self._left_s = self.done + by, self._left_s - by * self._expected_s[step_id]
