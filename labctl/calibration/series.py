"""A calibration's parts in their order, each building on what the ones before it found."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.bench.clock import stamp
from labctl.calibration import verdict
from labctl.calibration.benchfit import BenchFit
from labctl.calibration.dip import Dip
from labctl.calibration.plates import Plates
from labctl.calibration.procedure import Knowledge, PartFit, Procedure
from labctl.calibration.rates import Rates
from labctl.calibration.source import Emitter
from labctl.calibration.timing import Timing
from labctl.errors import InputError
from labctl.optics.parameters import delays_from, mirrored, stated_values, take_up_from
from labctl.records.calibrationfile import Calibration
from labctl.records.entries import Ledger, Step
from labctl.records.runfolder import Manifest
from labctl.sequencer.engine import Engine
from labctl.sequencer.recentre import within_travel
from labctl.tomography import states

DWELL_S = 3.0
_OF_THE_LIGHT = ("source.", "singles.")
_CHECKED = ("plates", "rates")  # The last of these ends with settings that its fit has not seen.
_PARTS: dict[str, type[Procedure]] = {"timing": Timing, "plates": Plates, "dip": Dip, "rates": Rates}


def possible_parts(bench: Bench) -> list[str]:
    has_dip = bench.has_bell_mode and "delay" in bench.axes
    lacks = {"dip": not has_dip, "timing": not bench.counter.stated_delays_ns()}
    return [name for name in _PARTS if not lacks.get(name)]


def reference_state(bench: Bench, parts: Sequence[str], given: str | None) -> str:
    """Return the state that the source must emit. For the plates that is HH, unless another is given."""
    if "pump" in bench.axes:
        if given and states.canonical(given) != "HH":
            raise InputError(
                f"The bench {bench.name} makes its own reference state with its pump plate. Leave out --state."
            )
        return "HH"
    if given:
        states.parse(given)
    return given or ("HH" if "plates" in parts else bench.layout.source_state or "HH")


def knowledge_of(bench: Bench, earlier: Calibration | None, reference: str) -> Knowledge:
    values, errors = stated_values(bench), {}
    stated = reference
    if earlier:
        values, errors = values | earlier.values, earlier.errors
        # The state as it was fitted suits these zeros better than the state as it is said to be.
        fitted = [
            part.source
            for part in earlier.parts.values()
            if part.source and part.reference == states.canonical(reference)
        ]
        stated = fitted[-1] if fitted else reference
    return Knowledge(bench, Emitter(stated, is_free=not states.is_product(reference)), values, errors)


class Series:
    def __init__(
        self, bench: Bench, earlier: Calibration | None, parts: Sequence[str], reference: str, dwell_s: float
    ) -> None:
        self._known = knowledge_of(bench, earlier, reference)
        self._parts, self._reference, self._dwell_s = parts, states.canonical(reference), dwell_s
        for name in parts:
            self._procedure(name, self._known)  # Each refuses a bench that it cannot serve.

    def outline(self) -> list[Step]:
        return [step for name in self._parts for step in self._procedure(name, self._known).whole_outline()]

    def _procedure(self, name: str, known: Knowledge) -> Procedure:
        procedure = _PARTS[name](known, self._dwell_s)
        procedure.is_checked = [name] == [each for each in self._parts if each in _CHECKED][-1:]
        return procedure

    def run(self, engine: Engine, manifest: Manifest) -> None:
        """Measure and fit each part, up to the first that fails. The findings become decisions in the journal."""
        known = self._known
        for name in self._parts:
            if (key := f"{name} fit") not in engine.ledger.decisions:
                procedure = self._procedure(name, known)
                engine.station.set_take_up(take_up_from(known.bench, procedure.known.values))
                finding = procedure.measure(engine)
                if procedure.is_checked:
                    procedure.check(engine, finding)
                stored = self._stored(finding, known, stamp(engine.station.clock.now()))
                engine.record("decision", key=key, value=stored)
            engine.expect([point.step for point in engine.ledger.taken if point.step.purpose == name])
            engine.tally.close(name)
            if (found := engine.ledger.decisions[key])["problem"]:
                break
            known = _after(known, found)
            engine.station.set_delays(delays_from(known.bench, known.values))
        engine.station.set_take_up(take_up_from(known.bench, known.values))
        resting = parked(known, manifest, known.bench.preparers, moves_delay=bool({"dip", "rates"} & set(self._parts)))
        if "prep_slide" in known.bench.axes and "plates" in self._parts:
            resting["prep_slide"] = known.bench.mount("prep_slide", roles.Slide).positions.inserted
        engine.station.move(resting)

    def _stored(self, finding: PartFit, known: Knowledge, date: str) -> dict[str, Any]:
        stored: dict[str, Any] = {"date": date, "problem": finding.problem, "reference": self._reference}
        if not (found := finding.fit):
            return stored | {"values": {}, "expected": {}} | finding.direct
        data, scatter = found.data, verdict.scatter_of(found)
        stored |= {
            "deviance": round(scatter.deviance, 2),
            "dof": round(scatter.dof),
            "p_value": float(f"{scatter.p_value:.3g}"),
        }

        def worth_keeping(names: Sequence[str]) -> list[str]:
            """A flaw that has proved negligible is left out, unless it must replace an earlier value."""
            return [name for name in names if name in known.errors or not found.is_negligible(name)]

        names, values = worth_keeping(finding.names), found.values | found.noises
        if "dip.centre_mm" not in names:
            names += found.noises
            if data.has_singles:  # for a counter that later gives none
                values["background_hz"] = float(
                    (data.counted.background(known.optics)[:, 0] / data.counted.seconds).min()
                )
                names.append("background_hz")
            stored["light"] = {n: float(f"{x:.6g}") for n, x in found.fit.values.items() if n.startswith(_OF_THE_LIGHT)}
            stored["doubts"] = verdict.doubts(found)
        if data.emitter.is_free:
            rho = data.emitter.emitted(known.optics, values, {})
            stored["source"] = states.describe(np.linalg.eigh(rho)[1][:, -1])
        stored |= _summary(found, values, names)
        if finding.revised:
            revised = worth_keeping(finding.revised)
            stored["revised"] = _summary(found, values, revised)
            stored["beside"] = dict(zip(revised, _correlation(found, revised, names), strict=True))
        expected = {point.step.id: mean for point, mean in zip(data.points, found.expected[:, 0].tolist(), strict=True)}
        return stored | {
            "mirrored": finding.mirrored,
            "check": finding.check and finding.check.model_dump(),
            "expected": {step: round(mean, 3) for step, mean in (expected | finding.expected).items()},
        }


def parked(known: Knowledge, manifest: Manifest, source: Collection[str], moves_delay: bool = True) -> dict[str, float]:
    """Return the positions that leave the axes of the ``source`` as a run found them, and the delay at the dip."""
    bench = known.bench
    found = {
        role: bench.motions[role].nearest_target(x)
        for role, x in manifest.positions.items()
        if role in source and role not in manifest.unhomed and x is not None
    }
    if (dip := known.optics.dip) and bench.has_bell_mode and moves_delay:
        found["delay"] = within_travel(known.optics, dip.centre_mm)
    return found


def _after(known: Knowledge, found: Mapping[str, Any]) -> Knowledge:
    measured = found.get("revised", {}).get("values", {}) | found["values"]
    return Knowledge(
        bench=known.bench,
        emitter=replace(known.emitter, stated=found.get("source", known.emitter.stated)),
        values=mirrored(known.values, found.get("mirrored", ""))
        | {name: each["value"] for name, each in measured.items()},
        errors=known.errors | {name: each["error"] for name, each in measured.items()},
    )


def _summary(found: BenchFit, values: Mapping[str, float], names: Sequence[str]) -> dict[str, Any]:
    """Return some values as a calibration file holds them. One that was held, or worked out, has no error."""
    errors = {name: found.fit.error(name) if name in found.fit.values else 0.0 for name in names}
    return {
        "values": {name: {"value": round(values[name], 6), "error": float(f"{errors[name]:.6g}")} for name in names},
        "correlation": _correlation(found, names, names),
    }


def _correlation(found: BenchFit, rows: Sequence[str], columns: Sequence[str]) -> list[list[float]]:
    errors, index = np.sqrt(np.diag(found.fit.covariance)), {name: n for n, name in enumerate(found.fit.values)}
    matrix = np.clip(found.fit.covariance / np.outer(errors, errors), -1, 1).round(5) + 0.0
    return [
        [
            float(matrix[index[row], index[column]] if row in index and column in index else row == column)
            for column in columns
        ]
        for row in rows
    ]


def findings(ledger: Ledger) -> Mapping[str, dict[str, Any]]:
    return {name: ledger.decisions[f"{name} fit"] for name in _PARTS if f"{name} fit" in ledger.decisions}
