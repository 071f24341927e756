"""The procedure of a check. It counts in short rounds until every limit is settled, or its time is up."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from labctl.bench.clock import stamp
from labctl.calibration import probes
from labctl.calibration.conclusion import SETTLED, conclusion
from labctl.calibration.dip import Dip
from labctl.calibration.explanation import Explanation
from labctl.calibration.inspection import Baseline, Inspection, inspect, with_knocks
from labctl.calibration.procedure import GATES, MOST_STRETCH, Knowledge
from labctl.calibration.series import DWELL_S as CALIBRATION_DWELL_S
from labctl.calibration.tour import Settings
from labctl.optics.elements import bell_curve
from labctl.records.checkverdict import Verdict
from labctl.records.entries import Point, Step
from labctl.sequencer.engine import Engine
from labctl.sequencer.layout import Layout, Visit
from labctl.sequencer.planner import step_s
from labctl.tomography.parameters import Parameter

NAME = "check"
VERDICT = "check fit"  # the key of its decision in the journal
DWELL_S = 2.5
_ROUND, _USUAL_ROUNDS = 4, 3  # settings in a round, and the rounds that a sound bench needs after the first settings
_ENOUGH_HZ = 300  # pairs. The times below are for a source this bright, and a dimmer one gets longer.
# No round begins after so many seconds: with no sign of a change, with one, and with one that is to be measured.
_SOUND_S, _SUSPECT_S, _UPDATE_S = 85.0, 160.0, 200.0
_SUSPICIOUS = 3.0  # A change that is no further than this behind the likeliest verdict is worth more time.
_PRECISION = 0.22  # of its limit, to which an update measures a change. What is left then costs a scan under 5%.
_OTHER_STATE = 0.55  # of fidelity, as of Φ⁺ to HH
_DIP_LOST = 0.5  # of the calibrated visibility


def outline(known: Knowledge, dwell_s: float) -> list[Step]:
    """Return steps that take about as long as the check of a sound bench."""
    first = _steps(known, probes.first_settings(known, {}), {}, dwell_s)
    return first + [replace(first[-1], motion_s=2.0 / GATES)] * (GATES * _ROUND * _USUAL_ROUNDS)


def _steps(known: Knowledge, settings: Settings, start: Mapping[str, float], dwell_s: float) -> list[Step]:
    plates = known.bench.analysers
    layout, visits = Layout(known.optics, settings.fixed, plates, whole_turns=True), []
    for row, is_bell in zip(settings.rows, settings.bell, strict=True):
        mode, delay = "bell" if is_bell else "local", dict(zip(["delay"], row[len(plates) :].tolist(), strict=False))
        options = layout.options(mode, row[None, : len(plates)])
        visits += [Visit(mode, mode, max(round(dwell_s / GATES, 3), 0.001), options, NAME, also=delay)] * GATES
    return layout.steps(visits, start)


class Checker:
    def __init__(self, baseline: Baseline, dwell_s: float, updates: bool) -> None:
        self._baseline, self._known, self._dwell_s, self._updates = baseline, baseline.known, dwell_s, updates
        self._points: list[Point] = []
        self._has_searched = False
        self._points_before_knocks = _ROUND * GATES
        self._stretch, self._spent_s = 1.0, 0.0

    def run(self, engine: Engine) -> None:
        """Leave the verdict in the journal. After a break it starts over, as the bench may have changed."""
        if VERDICT in engine.ledger.decisions:
            return
        if earlier := [point.step.id for point in engine.ledger.taken]:
            engine.void(earlier, "a check is taken in one go")
        verdict = replace(self._verdict(engine), date=stamp(engine.station.clock.now()))
        engine.tally.close()
        engine.record("decision", key=VERDICT, value=verdict.to_json())

    def _verdict(self, engine: Engine) -> Verdict:
        self._take(engine, probes.first_settings(self._known, engine.station.positions()))
        if sum(point.reading.total for point in self._points) < 3:
            return Verdict(problem="no light from the source reaches the counter.", is_undecided=True)
        found = inspect(self._baseline, self._points)
        self._stretch = float(np.clip(_ENOUGH_HZ / found.rate_hz, 1, MOST_STRETCH))
        if self._stretch > 2:
            engine.observer.say(f"The counts are low, so the check gets {self._stretch:.0f} times as long.")
        while True:
            if self._updates and not self._has_searched and found.is_explained and self._has_lost_dip(found):
                self._find_dip(engine)
                found = inspect(self._baseline, self._points)
                continue
            # Looking for a knocked plate is slow, so that waits until the counts have doubled, or until the end.
            has_doubled = len(self._points) > self._points_before_knocks
            in_question = self._open_questions(found)
            if not found.is_simple and (has_doubled or not in_question):
                self._points_before_knocks = 2 * len(self._points)
                found = with_knocks(self._baseline, found)
                in_question = self._open_questions(found)
            if not in_question:
                return conclusion(found, self._has_lost_dip(found))
            # The next settings follow the bench as it now seems to be.
            known = replace(self._known, values={name: found.values[name] for name in self._known.values})
            start, dwell_s = engine.station.positions(), self._stretch * self._dwell_s
            self._take(engine, probes.next_settings(known, found, in_question, start, _ROUND, dwell_s))
            found = inspect(self._baseline, self._points, found)

    def _open_questions(self, found: Inspection) -> list[Parameter]:
        return [] if self._is_time_up(found) else self._in_question(found.explanation)

    def _take(self, engine: Engine, settings: Settings) -> None:
        steps = _steps(self._known, settings, engine.station.positions(), self._stretch * self._dwell_s)
        first = len(engine.ledger.points) + len(engine.ledger.voided) + 1
        steps = [replace(step, id=f"{NAME}.{n}") for n, step in enumerate(steps, first)]
        self._points += engine.take(engine.decide_steps(f"steps {len(engine.ledger.decisions)}", lambda: steps))
        self._spent_s += sum(step_s(self._known.bench, step) - step.dwell_s + DWELL_S / GATES for step in steps)

    def _is_time_up(self, found: Inspection) -> bool:
        explanation, lead = found.explanation, found.explanation.rival[1]
        has_moved = bool(explanation.moved(explanation.best))
        if found.source_fidelity < _OTHER_STATE and found.is_explained:  # More counts would give no verdict either.
            return len(self._points) > 2 * _ROUND * GATES
        if not found.is_explained or not (has_moved or lead < _SUSPICIOUS):
            return self._spent_s > _SOUND_S
        return self._spent_s > (_UPDATE_S if has_moved and self._updates else _SUSPECT_S)

    def _in_question(self, explanation: Explanation) -> list[Parameter]:
        """Return the parameters that more counts should be chosen for."""
        blamed, disputed = explanation.culprits(explanation.best), _disputed(explanation)
        amended = explanation.amendment()[0]

        def is_open(parameter: Parameter, owner: set[str]) -> bool:
            if owner & disputed:
                return True
            if parameter.name in amended:  # It must be measured well enough.
                wanted = _PRECISION * min(parameter.matters, parameter.spread)
                return self._updates and explanation.precision(parameter.name) > wanted
            # What is not blamed has its limit to exclude.
            has_limit = math.isfinite(parameter.matters) and not owner & blamed
            return has_limit and explanation.exclusion(parameter) < SETTLED

        return [
            each
            for n, movable in enumerate(explanation.movables)
            for each in movable.parameters
            if is_open(each, owner=explanation.culprits(frozenset([n])))
        ]

    def _has_lost_dip(self, found: Inspection) -> bool:
        """Tell whether the photons hardly interfere any more, at the delay that the calibration gives."""
        values, before = found.values, self._known.values
        if (
            "dip.centre_mm" not in before
            or not self._known.bench.has_bell_mode
            or len(self._points) < 2 * _ROUND * GATES
        ):
            return False
        sought_at = self._baseline.searched.get("dip.centre_mm", before["dip.centre_mm"])
        overlap = bell_curve(values["dip.centre_mm"] - sought_at, before["dip.fwhm_mm"])
        is_faint = values["dip.visibility"] < _DIP_LOST * before["dip.visibility"]
        return bool(is_faint or overlap < _DIP_LOST**4)

    def _find_dip(self, engine: Engine) -> None:
        """Search for the dip as a calibration does."""
        engine.observer.say("The dip is not where it was, so it is searched for.")
        search = Dip(self._known, CALIBRATION_DWELL_S / 2)
        search.stages = len(engine.ledger.decisions)  # An earlier try may have left its steps in the journal.
        found = search.measure(engine)
        self._has_searched = True
        if found.fit and not found.problem:
            self._baseline = replace(self._baseline, searched={"dip.centre_mm": found.fit.values["dip.centre_mm"]})


def _disputed(explanation: Explanation) -> set[str]:
    """Name what the two likeliest verdicts disagree on, unless the first is far enough ahead."""
    rival, lead = explanation.rival
    blamed, otherwise = explanation.culprits(explanation.best), explanation.culprits(rival)
    # To blame something takes a clearer lead than to clear it.
    needed = SETTLED if blamed - otherwise else _SUSPICIOUS / 2
    return blamed.symmetric_difference(otherwise) if lead < needed else set()
