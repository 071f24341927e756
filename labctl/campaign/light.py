"""Noticing that the light has gone, waiting for it, and setting aside the points that it may have spoiled.

A dim point alone proves nothing, since a projector can be rightly dark. It only prompts a probe: a short count at
a setting that is known to be bright.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from labctl.campaign.file import Recovery
from labctl.campaign.supervisor import LONG_PAUSE_S, Again, Supervisor
from labctl.errors import LabctlError
from labctl.experiments.base import Light
from labctl.optics.model import Optics
from labctl.records.entries import Point
from labctl.sequencer.engine import Engine
from labctl.sequencer.layout import Layout
from labctl.tomography.operators import TWO_PHOTONS
from labctl.views.formatting import duration

_PROBE_S = 1.0
_RETRY_S = (2.0, 30.0)  # between probes in the dark: at first, and at most
_MOST_DIM = 4  # points in a row that singles alone may vouch for, since singles can be mostly dark counts


class LightWatch:
    def __init__(self, supervisor: Supervisor, recovery: Recovery, optics: Optics, light: Light) -> None:
        self._supervisor, self._recovery, self._share = supervisor, recovery, light.share
        self._layout, self._has_begun, self._flicker = Layout(optics, light.fixed), False, optics.pair_scatter

    def begin(self, engine: Engine) -> None:
        if self._has_begun:
            return
        ledger = engine.ledger
        if "light" not in ledger.decisions or ledger.has_just_started_over:  # The old level is of another state.
            self._set_level(engine, self._wait_for_light(engine, None))
        else:
            # The program was away, and cannot know what the light did meanwhile.
            last = next(reversed(ledger.points.values()))
            was_dark = last.step.id.startswith("probe") and not self._is_lit(engine, last)
            suspects = self._suspects(engine)
            self._confirm(engine, suspects, was_dark or bool(suspects and self._is_doubtful(engine, suspects[0])))
            self._compare_level(engine)
        self._has_begun = True

    def check(self, engine: Engine, point: Point, is_last: bool) -> None:
        is_doubtful = self._is_doubtful(engine, point) or self._was_mostly_dark(engine, point)
        if is_doubtful or is_last:
            self._confirm(engine, [point] if is_doubtful else [])

    def _is_doubtful(self, engine: Engine, point: Point) -> bool:
        level = self._level(engine)
        share, level_share = self._total_share(point), self._total_share(level)
        if share and level_share:
            expected = level.rate_hz * point.seconds * share / level_share
            noise = math.sqrt(expected + expected**2 / level.reading.total)
            if point.reading.total < 0.8 * expected - 3 * noise:
                return True
        if self._shows_pairs(engine, point):
            return False
        singles = zip(_rates_hz(point)[1:], _rates_hz(level)[1:], strict=True)
        return not any(0 < 0.4 * lit < now for now, lit in singles) or len(self._suspects(engine)) > _MOST_DIM

    def _was_mostly_dark(self, engine: Engine, point: Point) -> bool:
        """With no state to expect, only the singles can tell that a gate which saw pairs lacked most of its light."""
        if self._total_share(point) is not None or not self._shows_pairs(engine, point):
            return False
        if max(_rates_hz(point)[1:]) >= 0.4 * max(_rates_hz(self._level(engine))[1:]):
            return False
        # The setting may rightly dim the singles. A gap shows as a change that is far beyond any flicker.
        lower_hz, higher_hz = sorted([point.rate_hz, self._again(engine, point).rate_hz])
        return higher_hz > 1.5 * lower_hz

    def _total_share(self, point: Point) -> float | None:
        if point.step.purpose == "recentre":
            return None
        shares = [self._share(label) for label in point.step.outcomes.values()]
        # A calibration's steps name one outcome, but are judged by the sum of all.
        is_named = len(point.reading.further) == 0 or point.step.further
        return sum(filter(None, shares)) if is_named and None not in shares else None

    def _confirm(self, engine: Engine, recheck: Sequence[Point], was_dark: bool = False) -> None:
        is_dark = not self._is_lit(engine, probe := self._probe(engine, self._level(engine).step.projector))
        if not (was_dark or is_dark or any(self._change(point, self._again(engine, point)) > 0 for point in recheck)):
            engine.record("lit")
            if probe.rate_hz > 2 * self._level(engine).rate_hz:
                self._compare_level(engine)
            return
        if suspects := [point.step.id for point in self._suspects(engine)]:
            engine.void(suspects, "taken in or just before a loss of light")
            self._supervisor.event("retake", f"{len(suspects)} points may have lacked light, and will be taken again.")
        if is_dark and not self._is_lit(engine, back := self._wait_for_light(engine, self._level(engine))):
            # It has stayed dim, as when a plate is knocked. Under the old level every probe would be a loss of light.
            self._set_level(engine, back)
        self._compare_level(engine)

    def _compare_level(self, engine: Engine) -> None:
        """Start the run over if the source is not as bright as it was, since all its counts must share one scale."""
        taken = [point for point in engine.ledger.taken if not point.histograms]
        taken = [point for point in taken if point.enters_matrix or point.step.purpose == taken[-1].step.purpose]
        before = max(taken, key=lambda point: point.reading.total) if taken else self._level(engine)
        if not self._change(before, self._again(engine, before), singles=False):
            return
        level = self._wait_for_light(engine, None)
        # The light may have gone for just that one count.
        if taken and self._change(before, self._again(engine, before), singles=False):
            engine.void([point.step.id for point in taken], "the brightness of the source changed")
            self._supervisor.event(
                "retake", f"The source's brightness has changed. All {len(taken)} points are taken again."
            )
        self._set_level(engine, level)
        raise Again

    def _wait_for_light(self, engine: Engine, level: Point | None) -> Point:
        """Return a lit probe. With no level to go by, any of four projectors may be the bright one."""
        supervisor, floor_hz = self._supervisor, self._recovery.dark_below_hz
        labels = (
            [level.step.projector]
            if level
            else sorted(TWO_PHOTONS.states, key=lambda label: -(self._share(label) or 0))
        )

        def lit_probe(least_hz: float) -> Point | None:
            probes = (self._probe(engine, label) for label in labels)
            if level or self._share(labels[0]) is not None:
                return next((probe for probe in probes if probe.rate_hz >= least_hz), None)
            # The others may have been dim because the light went, so the brightest is counted again last.
            brightest = max(probes, key=lambda probe: probe.rate_hz)
            again = self._probe(engine, brightest.step.projector)
            return again if brightest.rate_hz >= least_hz and again.rate_hz >= 0.5 * brightest.rate_hz else None

        if level is None and (found := lit_probe(floor_hz)):
            return found
        supervisor.event("dark", "There is no light. Waiting for it.", "waiting for light")
        began, pause_s, is_long = supervisor.clock.monotonic(), _RETRY_S[0], False
        with supervisor.waiting("dark"):
            while True:
                supervisor.sleep(pause_s)
                waited_s, pause_s = supervisor.clock.monotonic() - began, min(2 * pause_s, _RETRY_S[1])
                # A source that has settled at less than half is better than none.
                least_hz = max(floor_hz, 0.5 * level.rate_hz) if level and not is_long else floor_hz
                # The first may have been lit for only part of its gate.
                if lit_probe(least_hz) and (found := lit_probe(least_hz)):
                    supervisor.event(
                        "light", f"The light is back after {duration(waited_s)}.", "running", notify=is_long
                    )
                    return found
                if waited_s > 60 * self._recovery.longest_dark_min:
                    raise LabctlError(f"There was no light for {duration(waited_s)}.")
                if not is_long and (is_long := waited_s >= LONG_PAUSE_S):
                    supervisor.event(
                        "dark", f"There has been no light for {duration(waited_s)}. Still waiting.", notify=True
                    )

    def _suspects(self, engine: Engine) -> list[Point]:
        """Return the last point, and those before it back to one that saw pairs, which the gap may have begun in."""
        found: list[Point] = []
        for step in reversed(engine.ledger.unconfirmed):
            found.append(engine.ledger.points[step])
            if len(found) > 1 and self._shows_pairs(engine, found[-1]):
                break
        return found

    def _change(self, before: Point, now: Point, singles: bool = True) -> int:
        """Return 1 if a setting now counts faster than it did, beyond noise, -1 if slower, and else 0."""
        for old, new in list(zip(_rates_hz(before), _rates_hz(now), strict=True))[: None if singles else 1]:
            noise = math.sqrt(max(old, new, 1) * (1 / before.seconds + 1 / now.seconds))
            if abs(new - old) > max(4 * noise, 0.03 * old, 6 * self._flicker * old):
                return 1 if new > old else -1
        return 0

    def _shows_pairs(self, engine: Engine, point: Point) -> bool:
        return point.reading.total >= max(0.05 * self._level(engine).rate_hz * point.seconds, 5)

    def _is_lit(self, engine: Engine, probe: Point) -> bool:
        return probe.rate_hz >= 0.5 * self._level(engine).rate_hz

    def _level(self, engine: Engine) -> Point:
        return engine.ledger.points[engine.ledger.decisions["light"]]

    def _set_level(self, engine: Engine, probe: Point) -> None:
        engine.record("decision", key="light", value=probe.step.id)

    def _probe(self, engine: Engine, label: str) -> Point:
        last = next(reversed(engine.ledger.points.values()), None)
        # At least 100 counts, so that half the level cannot be chance.
        seconds = 100 / self._level(engine).rate_hz if "light" in engine.ledger.decisions else 0
        visit = self._layout.visit(label, max(_PROBE_S, math.ceil(seconds)), "probe")
        step = self._layout.steps([visit], last.step.positions if last else {})[0]
        positions = {role: position for role, position in step.positions.items() if role != "delay"}
        return engine.measure(replace(step, id=_next_id(engine, "probe"), positions=positions))

    def _again(self, engine: Engine, point: Point) -> Point:
        seconds = min(point.seconds, 5.0) if point.reading.total else min(point.seconds, _PROBE_S)
        step = replace(point.step, id=_next_id(engine, "again"), dwell_s=seconds, purpose="probe", protocol=None)
        return engine.measure(step)


def _next_id(engine: Engine, word: str) -> str:
    return f"{word}.{len(engine.ledger.points) + len(engine.ledger.voided) + 1}"


def _rates_hz(point: Point) -> list[float]:
    """Return the rate of all the pairs, then of each detector."""
    return [(counts or 0) / point.seconds for counts in (point.reading.total, *point.reading.singles.values())]
