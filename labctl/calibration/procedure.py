"""What the parts of a calibration have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.bench.benchfile import Bench
from labctl.calibration import unknowns, verdict
from labctl.calibration.benchfit import BenchFit
from labctl.calibration.design import most_telling
from labctl.calibration.source import Emitter
from labctl.errors import InputError
from labctl.optics.model import Optics
from labctl.optics.parameters import optics_from, physical, zero_name
from labctl.optics.solve import nearest_turn, usable
from labctl.records.calibrationfile import Check
from labctl.records.entries import Point, Step
from labctl.sequencer.engine import Engine
from labctl.sequencer.layout import Layout, Visit
from labctl.tomography.fitting import Guess
from labctl.tomography.operators import Array

MOST_STRETCH = 16  # A dim measurement gets up to this many times the dwell.
CHECKED = 12  # settings
_ENOUGH_PAIRS = {True: 150, False: 700}  # at a typical setting, by whether singles show the polarization too
_CANDIDATES = 6000


@dataclass(frozen=True)
class Knowledge:
    """What is known when a part begins."""

    bench: Bench
    emitter: Emitter
    values: dict[str, float]
    errors: dict[str, float]  # of the values that have been measured

    @property
    def optics(self) -> Optics:
        return optics_from(self.bench, physical(self.values))

    def resting(self) -> dict[str, float]:
        """Return the positions in which the preparation lets the reference state through."""
        found, optics = {}, self.optics
        for role in self.bench.preparers:
            zero = np.array(self.values[zero_name(role)])
            found[role] = round(float(nearest_turn(self.bench.motions[role], optics.period(role), zero, 0.0)), 6)
        return found | self.bench.slide_inserted

    def resting_ket(self) -> Array:
        at, optics = self.resting(), self.optics
        return optics.through_preparation(optics.source_ket(at, self.emitter.stated), at)


@dataclass(frozen=True)
class Settings:
    """Rows of positions of some axes, each in a mode, while the other axes stay ``fixed``."""

    axes: tuple[str, ...]
    rows: Array
    bell: Array
    fixed: Mapping[str, float]

    def take(self, chosen: Sequence[int]) -> "Settings":
        return replace(self, rows=self.rows[list(chosen)], bell=self.bell[list(chosen)])


@dataclass
class PartFit:
    fit: BenchFit | None
    names: Sequence[str] = ()  # of the values that go into the file
    problem: str | None = None
    mirrored: str = ""  # the arm whose handedness this part has found to be the other
    revised: Sequence[str] = ()  # the plates' values, if they were fitted again together with these
    check: Check | None = None
    expected: dict[str, float] = field(default_factory=dict)  # for the steps of the check
    direct: dict[str, Any] = field(default_factory=dict)  # what a part without a fit stores


class Procedure(ABC):
    name: ClassVar[str]

    def __init__(self, known: Knowledge, dwell_s: float) -> None:
        """Refuse a bench that this part cannot serve."""
        self.known, self.bench, self.dwell_s = known, known.bench, dwell_s
        self.points: list[Point] = []
        self.is_checked = False  # whether it ends with settings that its fit has not used
        self._stages = 0

    @abstractmethod
    def outline(self) -> list[Step]:
        """Return steps that take about as long as the real ones will, if the light is bright enough."""

    @abstractmethod
    def measure(self, engine: Engine) -> PartFit: ...

    def unseen(self) -> Settings | None:
        """Return new settings to check the fit on, if this part's model covers any."""
        return None

    def whole_outline(self) -> list[Step]:
        unseen = self.unseen() if self.is_checked else None
        return self.outline() + (self.route("check", unseen, {}) if unseen else [])

    def take(self, engine: Engine, choose: Callable[[Mapping[str, float]], list[Step]]) -> list[Point]:
        """Take the next stage. Its steps are chosen once, given where the axes stand, and kept in the journal."""
        self._stages += 1
        prefix = f"{self.name}{self._stages}"

        def named() -> list[Step]:
            return [replace(step, id=f"{prefix}.{step.id}") for step in choose(engine.station.positions())]

        points = engine.take(engine.decide_steps(f"steps of {prefix}", named))
        self.points = self.points + points
        return points

    def visit(self, engine: Engine, label: str, settings: Callable[[], Settings]) -> list[Point]:
        return self.take(engine, lambda start: self.route(label, settings(), start))

    def survey(self, engine: Engine, label: str, settings: Settings) -> bool:
        """Take a first stage, and lengthen the dwell if it is dim. Tell whether there is any light."""
        points = self.visit(engine, label, lambda: settings)
        pairs = sum(point.reading.total for point in points)
        if pairs < 3:
            return False
        singles_help = PointArrays(self.bench, points).has_singles and not self.known.emitter.is_free
        wanted = _ENOUGH_PAIRS[singles_help] * len(settings.rows)
        stretch = round(min(max(wanted / pairs, 1), MOST_STRETCH), 1)
        self.dwell_s *= stretch
        if stretch > 1:
            engine.tally.foresee(self.whole_outline()[0 if stretch > 3 else len(points) :])
        if stretch > 3:
            engine.observer.say(f"The counts are low, so the {self.name} get {stretch:g} times as long.")
            self.visit(engine, label, lambda: settings)
        return True

    def route(self, label: str, settings: Settings, start: Mapping[str, float]) -> list[Step]:
        """Lay out two gates at each setting. How they differ is flicker; how they both miss is not."""
        fixed = {role: position for role, position in settings.fixed.items() if role not in settings.axes}
        # A wedge repeats only after a whole turn, and shows once the plates have been all the way round.
        layout = Layout(self.known.optics, fixed, settings.axes, whole_turns=label in ("survey", "analysis"))
        gate_s = max(round(self.dwell_s / 2, 3), 0.001)
        visits = [
            Visit(label, mode, gate_s, layout.options(mode, row[None]), self.name)
            for row, mode in zip(settings.rows, np.where(settings.bell, "bell", "local").tolist(), strict=True)
        ]
        return layout.steps([visit for visit in layout.shortest(visits, start, 0.1) for _ in range(2)], start)

    def draw(self, axes: Sequence[str], how_many: int, fixed: Mapping[str, float], bell_share: float = 0.0) -> Settings:
        """Draw settings evenly over a whole turn of each analyser, and a period of each other axis."""
        generator, columns = np.random.default_rng([self._stages, how_many]), []
        for role in axes:
            (low, high), home = usable(self.bench.motions[role]), self.bench.motions[role].home
            span = 360.0 if role in self.bench.analysers else self.known.optics.period(role)
            if high - low < span / 8:
                raise InputError(f"The limits of {role} are too narrow to calibrate it.")
            first = max(min(home, high - span), low)
            columns.append(first + min(span, high - low) * (generator.permutation(how_many) + 0.5) / how_many)
        bell = np.arange(how_many) < bell_share * how_many
        return Settings(tuple(axes), np.column_stack(columns).round(3), bell, fixed)

    def telling(self, found: BenchFit, like: Settings, sought: Sequence[str], how_many: int) -> Settings:
        """Return settings of the kind of ``like``, chosen for what they tell of the values sought."""
        drawn = self.draw(like.axes, _CANDIDATES, like.fixed, float(like.bell.mean()))
        at = {role: np.full(_CANDIDATES, position) for role, position in like.fixed.items()}
        at |= dict(zip(drawn.axes, drawn.rows.T, strict=True)) | self.known.optics.modes_at(drawn.bell)
        return drawn.take(most_telling(found, at, drawn.bell, sought=sought, how_many=how_many, dwell_s=self.dwell_s))

    def guesses(
        self, values: Mapping[str, float], sought: Iterable[str], besides: Iterable[str] = ()
    ) -> dict[str, Guess]:
        """Leave the values sought wide open. Those ``besides`` may move by their errors, if they have been measured."""
        optics, errors = self.known.optics, self.known.errors
        found = {
            name: unknowns.guess(optics, name, values[name], errors.get(name))
            for name in besides
            if errors.get(name) != 0
        }
        return found | {name: unknowns.guess(optics, name, values[name]) for name in sought}

    def learn(self, found: BenchFit) -> None:
        """Lay out further steps with what a fit has found."""
        self.known = replace(self.known, values={name: found.values[name] for name in self.known.values})

    def check(self, engine: Engine, finding: PartFit) -> None:
        """Take settings that the fit has not used, and see whether it predicts them."""
        if finding.fit and not finding.problem:
            self.learn(finding.fit)
            if settings := self.unseen():
                points = self.visit(engine, "check", lambda: settings)
                finding.check, expected = verdict.predict(finding.fit, points)
                finding.expected = {
                    point.step.id: mean for point, mean in zip(points, expected[:, 0].tolist(), strict=True)
                }
                if (scatter := verdict.Scatter(finding.check.deviance, finding.check.dof)).is_poor:
                    finding.problem = f"the model does not fit settings that it had not seen ({scatter})."
