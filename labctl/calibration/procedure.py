"""What the parts of a calibration have in common."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.bench.benchfile import Bench
from labctl.calibration import verdict
from labctl.calibration.benchfit import BenchFit
from labctl.calibration.design import brightest, most_telling
from labctl.calibration.source import Emitter
from labctl.calibration.tour import Settings, Tour
from labctl.optics.model import Optics
from labctl.optics.parameters import optics_for_moving, physical
from labctl.optics.quantities import parameters_of, zero_name
from labctl.optics.solve import nearest_turn
from labctl.records.calibrationpart import Check
from labctl.records.entries import Point, Step
from labctl.sequencer.engine import Engine
from labctl.sequencer.layout import Layout, Visit
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter

MOST_STRETCH = 16  # A dim measurement gets up to this many times the dwell.
GATES = 2  # at each setting. How they differ is new at each gate; how they both miss is not.
CHECKED = 12  # settings
_ENOUGH_PAIRS = {True: 150, False: 700}  # at a typical setting, by whether singles show the polarization too
LONGER_WHEN_BRIGHT = 3
_NEAR_EACH, _REACH_DEG = 200, 18.0  # how many settings are looked at around each stop of a tour, and how far


@dataclass(frozen=True)
class Knowledge:
    """What is known when a part begins."""

    bench: Bench
    emitter: Emitter
    values: dict[str, float]
    errors: dict[str, float]  # of the values that have been measured

    @property
    def optics(self) -> Optics:
        return optics_for_moving(self.bench, physical(self.values))

    def forgetting(self, flaws: Iterable[str]) -> "Knowledge":
        """Set some flaws to zero, so that they are measured from nothing. A slack is then no longer taken up."""
        return replace(self, values=self.values | dict.fromkeys(flaws, 0.0))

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
        self.stages = 0

    @abstractmethod
    def outline(self) -> list[Step]:
        """Return steps that take about as long as the real ones will, if the light is bright enough."""

    @abstractmethod
    def measure(self, engine: Engine) -> PartFit: ...

    def tour(self) -> Tour | None:
        """Return the settings that this part's model covers, if its fit can be checked on new ones."""
        return None

    def whole_outline(self) -> list[Step]:
        tour = self.tour() if self.is_checked else None
        return self.outline() + (self.sketch(tour, CHECKED) if tour else [])

    def sketch(self, tour: Tour, how_many: int, longer: float = 1.0) -> list[Step]:
        """Return steps that take as long as so many settings of a tour."""
        return self.route(self.name, tour.settings(how_many, {}, seed=0), {}, longer)

    def take(self, engine: Engine, choose: Callable[[Mapping[str, float]], list[Step]]) -> list[Point]:
        """Take the next stage. Its steps are chosen once, given where the axes stand, and kept in the journal."""
        self.stages += 1
        prefix = f"{self.name}{self.stages}"

        def named() -> list[Step]:
            return [replace(step, id=f"{prefix}.{step.id}") for step in choose(engine.station.positions())]

        points = engine.take(engine.decide_steps(f"steps of {prefix}", named))
        self.points = self.points + points
        return points

    def visit(self, engine: Engine, label: str, tour: Tour, how_many: int) -> list[Point]:
        return self.take(engine, lambda start: self.route(label, tour.settings(how_many, start, self._seed), start))

    def visit_telling(
        self, engine: Engine, label: str, tour: Tour, how_many: int, found: BenchFit, sought: Sequence[str]
    ) -> None:
        """Take settings that are chosen for what they tell of the values sought."""

        def steps(start: Mapping[str, float]) -> list[Step]:
            near = self._near_stops(tour, how_many, start)
            return self.route(label, most_telling(found, near, how_many, sought, self.dwell_s), start)

        self.take(engine, steps)

    def visit_bright(self, engine: Engine, tour: Tour, how_many: int, found: BenchFit) -> None:
        """Stay longer at some bright settings, since only many counts can show a flicker of the pairs."""

        def steps(start: Mapping[str, float]) -> list[Step]:
            near = self._near_stops(tour, how_many, start)
            return self.route("bright", brightest(found, near, how_many), start, LONGER_WHEN_BRIGHT)

        self.take(engine, steps)

    def _near_stops(self, tour: Tour, how_many: int, start: Mapping[str, float]) -> Settings:
        # Choosing within a reach adds to each move, so the stops themselves are closer together.
        return tour.around(tour.settings(how_many, start, self._seed, pace=0.75), _NEAR_EACH, _REACH_DEG, self._seed)

    @property
    def _seed(self) -> int:
        return zlib.crc32(f"{self.name}{self.stages}".encode())

    def survey(self, engine: Engine, label: str, tour: Tour, how_many: int) -> bool:
        """Take a first stage, and lengthen the dwell if it is dim. Tell whether there is any light."""
        points = self.visit(engine, label, tour, how_many)
        pairs = sum(point.reading.total for point in points)
        if pairs < 3:
            return False
        singles_help = PointArrays(self.bench, points).has_singles and not self.known.emitter.is_free
        stretch = round(min(max(_ENOUGH_PAIRS[singles_help] * how_many / pairs, 1), MOST_STRETCH), 1)
        self.dwell_s *= stretch
        if stretch > 1:
            engine.tally.foresee(self.whole_outline()[0 if stretch > 3 else len(points) :])
        if stretch > 3:
            engine.observer.say(f"The counts are low, so the {self.name} get {stretch:g} times as long.")
            self.visit(engine, label, tour, how_many)
        return True

    def route(self, label: str, settings: Settings, start: Mapping[str, float], longer: float = 1.0) -> list[Step]:
        fixed = {role: position for role, position in settings.fixed.items() if role not in settings.axes}
        layout = Layout(self.known.optics, fixed, settings.axes, whole_turns=True)
        gate_s = max(round(longer * self.dwell_s / GATES, 3), 0.001)
        visits = [
            Visit(label, mode, gate_s, layout.options(mode, row[None]), self.name)
            for row, mode in zip(settings.rows, np.where(settings.bell, "bell", "local").tolist(), strict=True)
        ]
        return layout.steps([visit for visit in visits for _ in range(GATES)], start)

    def parameters(
        self, centres: Mapping[str, float], sought: Iterable[str], besides: Sequence[str] = ()
    ) -> list[Parameter]:
        """Leave the values sought wide open. Those ``besides`` may move by their errors, if they have been measured."""
        declared, errors = parameters_of(self.bench), self.known.errors
        found = {name: declared[name] for name in besides if name not in errors}
        found |= {name: replace(declared[name], spread=errors[name], kind="") for name in besides if errors.get(name)}
        found |= {name: declared[name] for name in sought}
        return [replace(each, centre=centres[name]) for name, each in found.items()]

    def learn(self, found: BenchFit) -> None:
        """Lay out further steps with what a fit has found."""
        self.known = replace(self.known, values={name: found.values[name] for name in self.known.values})

    def check(self, engine: Engine, finding: PartFit) -> None:
        """Take settings that the fit has not used, and see whether it predicts them."""
        if finding.fit and not finding.problem:
            self.learn(finding.fit)
            if tour := self.tour():
                points = self.visit(engine, "check", tour, CHECKED)
                finding.check, expected = verdict.predict(finding.fit, points)
                finding.expected = {
                    point.step.id: mean for point, mean in zip(points, expected[:, 0].tolist(), strict=True)
                }
                if (scatter := verdict.Scatter(finding.check.deviance, finding.check.dof)).is_poor:
                    finding.problem = f"the model does not fit settings that it had not seen ({scatter})."
