"""From a run's journal to the operators that its points really measured."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.bench import roles
from labctl.optics.model import Optics
from labctl.records.calibrationfile import Calibration, optics_of
from labctl.records.entries import Ledger, Point
from labctl.records.runfolder import RunFolder, shell_word
from labctl.records.source import Source
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import TRACE, Array, to_coordinates


class RunModel:
    """How a run's points become rows, under its own calibration or a newer one."""

    def __init__(self, folder: RunFolder, calibration: Calibration | None = None) -> None:
        self.folder, self.manifest = folder, folder.manifest
        self.calibration = calibration or folder.calibration
        self.optics = optics_of(folder.bench_file.bench, self.calibration)
        self._replayed = {row.projector: row for row in self.manifest.replay.rows} if self.manifest.replay else {}

    @property
    def origin(self) -> str:
        return "replayed" if self._replayed else self.manifest.origin

    def weights(self, point: Point) -> tuple[float, float]:
        """Return a point's efficiency, and the background expected in it."""
        if self._replayed:
            recorded = self._replayed[point.projector]
            return recorded.efficiency, recorded.background
        background = accidentals(self.optics, point)
        if background is None:
            background = self.optics.values["background_hz"] * point.seconds
        return self.optics.values["bell_to_local"] if point.mode == "bell" else 1.0, background

    def rows(self, points: Sequence[Point]) -> Measurements:
        efficiency, background = np.reshape([self.weights(point) for point in points], (-1, 2)).T
        rows = Measurements.of(
            [point.projector for point in points],
            [point.coincidences for point in points],
            seconds=[point.seconds for point in points],
            efficiency=efficiency,
            background=background,
            reference=np.array([point.purpose == "reference" for point in points], bool),
        )
        # With perfect plates the labels are the operators, and an error in the angles shows in the result.
        if not points or self._replayed or (self.calibration is None and self.optics.has_perfect_plates):
            return rows
        at = {role: np.array([point.read_back[role] for point in points]) for role in roles.ANALYSIS}

        def design(optics: Optics) -> Array:
            return to_coordinates(optics.operators(at, rows.bell))

        made, shifts = design(self.optics), []
        for deviation in self.calibration.deviations() if self.calibration else ():
            moved = self.optics.updated({name: self.optics.values[name] + by for name, by in deviation.items()})
            shifts.append(design(moved) - made)
        sensitivity = np.stack(shifts, axis=1) if shifts else None
        return replace(rows, operators=made / (made @ TRACE)[:, None], efficiency=made @ TRACE, sensitivity=sensitivity)

    def source(self, ledger: Ledger) -> Source:
        manifest, points, bench = self.manifest, ledger.measured, self.optics.bench
        rows, notes = self.rows(points), list(manifest.replay.notes) if manifest.replay else []
        if points:
            middles = np.array([point.middle_s for point in points])
            rows = replace(rows, elapsed_s=middles - middles.min())
        if not ledger.finished:
            notes.append(f"The run is not finished. These are its first {len(points)} points.")
        if ledger.voided:
            notes.append(f"{len(ledger.voided)} points taken in or just before a loss of light were set aside.")
        notes += [event["text"] for event in ledger.events if event["kind"] == "warning"]
        ratio = self.optics.values["bell_to_local"]
        unknown = bench.layout.bell_to_local is None and "rates" not in getattr(self.calibration, "parts", ())
        return Source(
            str(self.folder.path),
            rows,
            self.origin,
            tuple(notes),
            manifest.state,
            singles=np.array([(point.singles_a, point.singles_b) for point in points], float).reshape(-1, 2),
            protocols=tuple(manifest.protocols),
            taken_for=tuple(point.protocol for point in points) if any(p.protocol for p in points) else (),
            observation_s=manifest.observation_s,
            bell_ratio=1.0 if self._replayed else ratio,
            fit_ratio=unknown and not self._replayed,
            drift_degree=0 if self._replayed else manifest.drift_degree,
            remedy="" if ledger.finished else f" The run is not finished: labctl resume {shell_word(self.folder.path)}",
            details=self._details(ledger),
        )

    def _details(self, ledger: Ledger) -> dict[str, str]:
        manifest, points = self.manifest, ledger.points.values()
        details = {
            "Sequence": manifest.name,
            "Bench": manifest.bench,
            "Started": manifest.created_at,
            "Last record": ledger.last_at or "none",
            "Counting": f"{sum(point.seconds for point in points):.1f} s in {len(points)} points",
            "Moving": f"{sum(point.motion_s for point in points):.1f} s",
            "Calibration": f"{', '.join(self.calibration.parts)} of {self.calibration.date}"
            if self.calibration
            else "none",
            "Software": f"labctl {manifest.software}",
        }
        if manifest.replay:
            details["Replay of"] = manifest.replay.source
        elif manifest.rehearsal:
            details["Seed"] = str(manifest.rehearsal.seed)
        return details | ({} if manifest.rehearsal else manifest.identities)


def accidentals(optics: Optics, point: Point) -> float | None:
    """Return the chance coincidences in a point, or None if the singles or the window are not known."""
    window_ns = optics.bench.counter.window_ns
    if window_ns is None or point.singles_a is None or point.singles_b is None:
        return None
    return point.singles_a * point.singles_b * window_ns * 1e-9 / point.seconds
