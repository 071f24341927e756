"""Commissioning in its order: the motors, the counter, and then what the light says of the plates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from labctl.bench import roles
from labctl.calibration.design import best_options
from labctl.calibration.procedure import MOST_STRETCH, Knowledge
from labctl.calibration.timing import Timing
from labctl.commissioning import counter, motors
from labctl.commissioning.conclusion import SHARP_ENOUGH, conclude
from labctl.commissioning.evidence import Evidence
from labctl.commissioning.findings import Outcome, listed
from labctl.commissioning.fitting import Fitted
from labctl.commissioning.glance import glance
from labctl.commissioning.model import STRETCH, Model
from labctl.commissioning.search import Explanation, explain
from labctl.commissioning.tours import MODES, OPTIONS, PURPOSE, Stop, Tours
from labctl.commissioning.wiring import Wiring
from labctl.errors import InputError
from labctl.optics.parameters import delays_from
from labctl.records.entries import Point, Step
from labctl.sequencer.engine import Engine
from labctl.sequencer.planner import step_s

DWELL_S = 1.2
OUTCOME, PICTURE = "outcome of", "picture"  # in the keys of the journal's decisions
_FIRST_LOOK, _SURVEY, _NEAR_EACH_END = 8, 16, 6  # settings
_ENOUGH_PAIRS = 100  # at a typical setting
_MOST_ROUNDS, _LAST_ROUND_BY_S = 4, 400.0  # No round near the ends begins after so much time on the tours.


class Commissioning:
    def __init__(self, known: Knowledge, dwell_s: float) -> None:
        """Refuse a bench that it cannot serve."""
        self._known, self._bench, self._dwell_s = known, known.bench, dwell_s
        if "prep_hwp_a" in self._bench.axes and "prep_slide" not in self._bench.axes:
            raise InputError(
                "The analysis plates are tested with the preparation plates out of the beam. To be asked to take them "
                "out, add this device: "
                "prep_slide: {driver: manual, kind: flipper, positions: {inserted: 1, removed: 2}}"
            )
        self._tours = Tours(known)
        self.motors = [role for role in self._bench.axes if role in roles.ROLES and role not in self._bench.manual]
        self._points: list[Point] = []
        self._stages = 0
        self._found: Explanation | None = None

    def outline(self) -> list[Step]:
        """Return steps that take about as long as those of a sound bench will."""
        sizes = self._surveys() | {"plates": _FIRST_LOOK + _SURVEY + 2 * _NEAR_EACH_END}
        stops = [stop for what, size in sizes.items() for stop in self._tours.survey(what, size, {}, seed=0)]
        return self._tours.steps("outline", stops, self._dwell_s, {})

    def run(self, engine: Engine) -> None:
        """Each part's outcome becomes a decision in the journal. A part that finds a fault would mislead the next."""
        station = engine.station
        station.set_take_up({role: -self._bench.motions[role].backlash for role in self.motors if role != "delay"})
        try:
            if self._has_sound_motors(engine) and self._has_light(engine) and self._has_sound_counter(engine):
                self._ask_the_light(engine)
        finally:
            station.set_take_up({})
        engine.tally.close(PURPOSE)

    def _part(self, engine: Engine, name: str, test: Callable[[], Outcome]) -> bool:
        """Tell whether a part found no fault."""
        return not Outcome.from_json(engine.decide(f"{OUTCOME} {name}", lambda: test().to_json())).findings

    def _has_sound_motors(self, engine: Engine) -> bool:
        motors.home_together(engine.station, self.motors)

        def trial(role: str) -> Outcome:
            engine.checkpoint()
            engine.observer.say(f"Trying {role}.")
            return motors.try_motor(engine.station, role)

        for role in self.motors:
            self._part(engine, role, partial(trial, role))
        outcomes = [Outcome.from_json(engine.ledger.decisions[f"{OUTCOME} {role}"]) for role in self.motors]
        return not any(each.fault == "stuck" for outcome in outcomes for each in outcome.findings)

    def _has_light(self, engine: Engine) -> bool:
        if self._bench.counter.stated_delays_ns():
            self._find_delays(engine)
        self._survey(engine, "plates", _FIRST_LOOK)
        if not self._part(engine, "inputs", lambda: counter.dead_inputs(self._bench, self._points)):
            return False
        pairs = sum(point.reading.total for point in self._points) / _FIRST_LOOK / len(self._bench.pairs[:4])
        if pairs < _ENOUGH_PAIRS / MOST_STRETCH / 3:
            text = (
                f"There is no light: {pairs:.1f} pairs at a setting. Check the source, the detectors, the counter's "
                "channels and window, and that no part blocks the beam. A very dim bench needs a longer --dwell."
            )
            self._part(engine, "light", lambda: Outcome(warnings=[text]))
            return False
        if (stretch := round(min(_ENOUGH_PAIRS / pairs, MOST_STRETCH), 1)) > 1.5:
            engine.observer.say(f"The counts are low, so each setting gets {stretch:g} times as long.")
            self._dwell_s *= stretch
        return True

    def _find_delays(self, engine: Engine) -> None:
        """A time tagger sees no pairs until its cables' delays are known."""
        timing = Timing(self._known, self._dwell_s)
        found = timing.measure(engine)
        values = {name: each["value"] for name, each in found.direct.get("values", {}).items()}
        engine.station.set_delays(delays_from(self._bench, self._known.values | values))
        if found.problem:
            text = f"The detectors' delays could not be found: {found.problem}"
            self._part(engine, "timing", lambda: Outcome(warnings=[text]))

    def _has_sound_counter(self, engine: Engine) -> bool:
        is_timed_right = self._part(engine, "gate", lambda: counter.time_gates(engine.station, self._dwell_s))
        for what, size in self._surveys().items():
            self._survey(engine, what, size)
        return is_timed_right and self._part(
            engine, "counter", lambda: counter.compare_gates(self._bench, self._points)
        )

    def _surveys(self) -> dict[str, int]:
        """A pump and a compensator are two more things to learn from the same settings."""
        sizes = {"plates": _SURVEY + 10 * ("pump" in self._bench.axes), "modes": len(MODES) * bool(self._tours.modes)}
        sizes["preparation"] = (_FIRST_LOOK + _SURVEY) * self._tours.prepares
        return {what: size for what, size in sizes.items() if size}

    def _ask_the_light(self, engine: Engine) -> None:
        engine.observer.say("Comparing the counts with the bench file. With several faults this can take a minute.")
        for number in range(_MOST_ROUNDS):
            if not engine.decide(f"needs round {number}", partial(self._needs_more, is_first=not number)):
                break
            for end in (1, 0) if number % 2 else (0, 1):
                self._take(engine, "ends", partial(self._most_telling, end), longer=1.5)
        self._part(engine, "plates", self._conclusion)
        engine.decide(PICTURE, self._picture)

    def _needs_more(self, is_first: bool) -> bool:
        """Go on until each scale is sharp. A fault, or a failure to find any, is always tested on further settings."""
        found = self._explanation()
        if is_first or not found.holds:
            return is_first
        spent_s = sum(step_s(self._bench, replace(each.step, motion_s=each.motion_s)) for each in self._points)
        if spent_s > _LAST_ROUND_BY_S * max(self._dwell_s / DWELL_S, 1):
            return False
        if any(fault.kind != "source" for fault in found.best.wiring.faults):  # It will be run again anyway.
            return found.is_close
        errors = [found.best.measured(f"{role}.{STRETCH}") for role in self._bench.analysers]
        return found.is_close or any(each and each[1] > SHARP_ENOUGH for each in errors)

    def _explanation(self) -> Explanation:
        if not self._found or len(self._found.best.fit.expected) < len(self._points) // 2:
            evidence = self._evidence()
            borne_out = self._found and self._found.tested_on(evidence)
            self._found = borne_out or explain(evidence, self._known.emitter.stated)
        return self._found

    def _evidence(self) -> Evidence:
        return Evidence.of(self._bench, self._tours.axes, self._points)

    def _most_telling(self, end: int, start: Mapping[str, float]) -> list[Stop]:
        best: Fitted = (self._found or self._explanation()).best
        near = self._tours.near_end(end, _NEAR_EACH_END, start, self._stages, prepared=self._tours.prepares)
        slopes = best.whitened_slopes(self._evidence().at(near, self._dwell_s))
        worth = np.array([name.endswith(STRETCH) and "compensator" not in name for name in best.fit.values], float)
        chosen = best_options(slopes.reshape(_NEAR_EACH_END, OPTIONS, *slopes.shape[1:]), best.fit.covariance, worth)
        return [near[OPTIONS * stop + option] for stop, option in enumerate(chosen)]

    def _conclusion(self) -> Outcome:
        outcome = conclude(self._bench, self._explanation(), self._known.emitter.stated)
        blunt = [role for role, each in outcome.measured.items() if each.get("scale_error", 0) > 1.5 * SHARP_ENOUGH]
        if blunt := [role for role in blunt if role != "compensator"]:
            outcome.notes.append(
                f"A scale that is 2% out could be missed for {listed(blunt)}. A longer --dwell is sharper."
            )
        return outcome

    def _picture(self) -> dict[str, list[float]]:
        """Return the first pair's rates: as counted, as the file predicts them, and as the mended file does."""
        found, evidence = self._explanation(), self._evidence()
        rates = {"counted": evidence.rates[:, 0], "file": found.best.fit.expected[:, 0] / evidence.seconds}
        if found.best.wiring.faults:  # No fit is worth making to the file's wiring, so its best glance must do.
            as_filed = glance(Model(evidence, Wiring()), [self._known.emitter.stated])
            shares = as_filed.model.shares(as_filed.source, as_filed.model.stated | as_filed.zeros)[:, 0]
            rates |= {"mended": rates["file"], "file": shares * rates["counted"].mean() / shares.mean()}
        return {name: each.round(2).tolist() for name, each in rates.items()}

    def _survey(self, engine: Engine, what: str, how_many: int) -> None:
        self._take(engine, what, lambda start: self._tours.survey(what, how_many, start, self._stages))

    def _take(
        self, engine: Engine, what: str, choose: Callable[[Mapping[str, float]], list[Stop]], longer: float = 1.0
    ) -> None:
        self._stages += 1

        def steps() -> list[Step]:
            start = engine.station.positions()
            return self._tours.steps(f"{what}{self._stages}", choose(start), longer * self._dwell_s, start)

        self._points += engine.take(engine.decide_steps(f"steps of {what}{self._stages}", steps))
