"""From a run's journal to the operators that its points really measured."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis.brightness import follows_rate, gate_rates
from labctl.analysis.pointarrays import PointArrays
from labctl.analysis.positioned import Positioned
from labctl.bench.readings import WITHIN
from labctl.files.text import shell_word
from labctl.optics.adjustable import Adjustable
from labctl.optics.parameters import optics_from, stated_values
from labctl.records.calibrationfile import LEARNT, Calibration, values_of
from labctl.records.dataset import Dataset
from labctl.records.entries import Ledger, Point
from labctl.records.runfolder import RunFolder
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array


class RunModel:
    """How a run's points become rows, under its own calibration or a newer one."""

    def __init__(self, folder: RunFolder, calibration: Calibration | None = None) -> None:
        self.folder, self.manifest, self._bench = folder, folder.manifest, folder.bench_file.bench
        self.calibration = calibration or folder.calibration
        self._values = values_of(self._bench, self.calibration)
        self.optics = optics_from(self._bench, self._values)
        self._replayed = {row.projector: row for row in self.manifest.replay.rows} if self.manifest.replay else {}

    @property
    def origin(self) -> str:
        return "replayed" if self._replayed else self.manifest.origin

    def as_named(self, points: Sequence[Point]) -> tuple[Measurements, Array]:
        """Return a row for each outcome that has a projector, taking that as perfectly made, and the rows' singles."""
        if not points:
            return Measurements.of([], []), np.zeros((0, 2))
        counted, (gate, pair) = PointArrays(self._bench, points), self._outcomes(points)
        labels = [label for point in points for label in point.step.outcomes.values()]
        efficiency = np.where(counted.bell, self.optics.splitter.bell_to_local, 1.0)[gate]
        background = counted.background(self.optics)[gate, pair]
        if self._replayed:
            recorded = [self._replayed[label] for label in labels]
            efficiency, background = np.array([(row.efficiency, row.background) for row in recorded]).T
        rows = Measurements.of(
            labels,
            counted.pairs[gate, pair],
            seconds=counted.seconds[gate],
            efficiency=efficiency,
            background=background,
            reference=np.array([point.step.purpose == "reference" for point in points])[gate],
            elapsed_s=counted.elapsed_s()[gate],
        )
        return rows, counted.singles[gate[:, None], np.column_stack([counted.first, counted.second])[pair]]

    def rows(self, points: Sequence[Point]) -> Measurements:
        """Return the rows with the operators that were really measured."""
        return self._modelled(self.as_named(points)[0], points)[0]

    def _modelled(self, rows: Measurements, points: Sequence[Point]) -> tuple[Measurements, Adjustable | None]:
        if not points or self._replayed:
            return rows, None
        counted, (gate, pair), brightness = (
            PointArrays(self._bench, points),
            self._outcomes(points),
            np.ones(len(points)),
        )
        if follows_rate(self.optics):
            brightness, spread = gate_rates(self.optics, counted)
            rows = replace(rows, gate=gate, rate_spread=spread[gate], detectors=self._unknown_detectors(pair))
        model = Positioned(self._bench, self._values, counted, (gate, pair), brightness)
        # With perfect plates the labels are the operators, and an error in the angles shows in the result.
        if self.calibration is None and self.optics.has_perfect_plates:
            return replace(rows, efficiency=rows.efficiency * brightness[gate]), model
        return rows.measuring(model.operators(self._values)), model

    def _outcomes(self, points: Sequence[Point]) -> tuple[Array, Array]:
        """Return, for each row, the number of its point and of its pair of detectors."""
        pairs = self._bench.pairs
        gate, pair = np.array(
            [(n, pairs.index(name)) for n, point in enumerate(points) for name in point.step.outcomes]
        ).T
        return gate, pair

    def _unknown_detectors(self, pair: Array) -> Array | None:
        """Mark where each detector took part whose efficiency no calibration gives. A's is the unit."""
        names = [self._bench.pairs[n].split("-") for n in range(len(self._bench.pairs))]
        known = self.calibration.efficiencies if self.calibration else ()
        columns = [
            [name in each for each in names]
            for name in ("A2", "B2")
            if name in self._bench.detectors and name not in known
        ]
        marks = np.array(columns, float).reshape(-1, len(names)).T[pair]
        if "B" not in known and any(self._bench.pairs[n] in WITHIN for n in set(pair.tolist())):
            # Arm B's efficiency is in every pair across the arms once, so only the pairs within them show it.
            in_arm_b = np.array([sum(name.startswith("B") for name in each) - 1 for each in names])
            marks = np.column_stack([marks, in_arm_b[pair]])
        return marks if marks.size else None

    def dataset(self, ledger: Ledger) -> Dataset:
        manifest, points, bench = self.manifest, ledger.measured, self.optics.bench
        rows, singles = self.as_named(points)
        rows, model = self._modelled(rows, points)
        if model and self.calibration:
            rows = replace(rows, sensitivity=model.shifts(self.calibration.deviations()))
        ratio = self.optics.splitter.bell_to_local
        unknown = bench.layout.bell_to_local is None and "bell_to_local" not in getattr(self.calibration, "values", ())
        taken_for = tuple(point.step.protocol for point in points for _ in point.step.outcomes)
        return Dataset(
            str(self.folder.path),
            rows,
            self.origin,
            tuple(self.notes(ledger)),
            manifest.target,
            singles=singles,
            protocols=tuple(manifest.protocols),
            taken_for=taken_for if any(taken_for) else (),
            observation_s=manifest.observation_s,
            bell_ratio=1.0 if self._replayed else ratio,
            fit_ratio=unknown and not self._replayed,
            # With a second detector every gate has its own rate, which leaves no drift to fit.
            drift_degree=0 if self._replayed or len(bench.pairs) > 1 else manifest.drift_degree,
            # Version 1 gave its results without this, and they must stay what they were.
            refine=bool(self.calibration and self.calibration.version > 1),
            model=model,
            has_bonus_rows=len(bench.pairs) > 1 and not (manifest.precision and manifest.precision["tailor"]),
            remedy="" if ledger.finished else f" The run is not finished: labctl resume {shell_word(self.folder.path)}",
            details=self.details(ledger),
            conditions=self.conditions(ledger),
            warnings=tuple(self.warnings(ledger)),
        )

    def conditions(self, ledger: Ledger) -> dict[str, float | None]:
        """Return the position of every axis that stood still while the run counted. None means that it is not known."""
        found, moved, first = (
            self.manifest.positions | ledger.positions,
            ledger.moved | ledger.disturbed,
            dict[str, float](),
        )
        for point in ledger.taken:
            for role, target in point.step.positions.items():
                if role not in first:
                    first[role], found[role] = target, point.read_back.get(role)
                elif target != first[role]:
                    moved.add(role)
        return {role: found[role] for role in self._bench.axes if role in found and role not in moved}

    def _unchecked(self) -> list[str]:
        """Name the values that a calibration of an earlier format has measured, if this run could not check them."""
        if not (self.calibration and self.manifest.positions) or self._replayed:
            return []
        return self.calibration.unstated()

    def _never_homed(self, ledger: Ledger) -> list[str]:
        commanded = {role for point in ledger.taken for role in point.step.positions}
        return [role for role in self.manifest.unhomed if role not in commanded | ledger.moved]

    def warnings(self, ledger: Ledger) -> list[str]:
        found = [event["text"] for event in ledger.events if event["kind"] == "disturbed"]
        stated = stated_values(self._bench)
        if far := [
            name for name in self._unchecked() if "zero_deg" in name and abs(self._values[name] - stated[name]) > 5
        ]:
            found.append(
                f"The calibration and the bench file differ by over 5° in {', '.join(far)}. If those plates were "
                "remounted since the calibration, this result is wrong: calibrate again. If not, copy the calibrated "
                "zeros into the file."
            )
        if self.calibration is not self.folder.calibration and self.calibration:
            # The file may only have been corrected in between, so this is no reason to refuse.
            found += [
                f"{edit.key} was {edit.now:g} for this run and {edit.before:g} for the calibration. If that plate was "
                "remounted in between, the calibration does not apply and this result is wrong."
                for edit in self.calibration.edits(self._bench)
                if edit.part == "plates"
            ]
        return found

    def notes(self, ledger: Ledger) -> list[str]:
        manifest = self.manifest
        notes = [*manifest.notes, *(manifest.replay.notes if manifest.replay else ())]
        if not ledger.finished:
            notes.append(f"The run is not finished. These are its first {len(ledger.taken)} points.")
        if ledger.voided:
            reasons = "; ".join(dict.fromkeys(ledger.void_reasons))
            notes.append(f"{len(ledger.voided)} points were set aside and taken again: {reasons}.")
        if unhomed := [role for role in self._never_homed(ledger) if role != "delay"]:
            notes.append(
                f"The positions of {', '.join(unhomed)} are only their controllers' readings, as they were not homed."
            )
        notes += [event["text"] for event in ledger.events if event["kind"] == "warning"]
        return notes if self._replayed else notes + self._about_calibration()

    def _about_calibration(self) -> list[str]:
        if self.calibration is None:
            return ["This run has no calibration, so the bench was taken to be as its file says. See: labctl calibrate"]
        needed = ["plates", *["rates"] * self._bench.has_bell_mode]
        notes = [
            f"Its calibration lacks the {name}."
            for name in needed
            if not {name, LEARNT} & self.calibration.parts.keys()
        ]
        if self._unchecked():
            notes.append(
                "Its calibration does not say what the bench file stated, so an edit since then would go unnoticed."
            )
        if doubts := self.calibration.warnings:
            notes.append(f"Its calibration left a doubt, so the error bars may be too small. {' '.join(doubts)}")
        return notes

    def details(self, ledger: Ledger) -> dict[str, str]:
        manifest, points = self.manifest, ledger.points.values()
        details = {
            **({"Notes": "; ".join(manifest.notes)} if manifest.notes else {}),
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
        motions, unhomed = self._bench.motions, self._never_homed(ledger)
        if conditions := self.conditions(ledger):
            stood = (
                f"{role} {motions[role].show(x)}{' (not homed)' * (role in unhomed)}" for role, x in conditions.items()
            )
            details["Axes that stood still"] = ", ".join(stood)
        if undone := [event["text"] for event in ledger.events if event["kind"] == "undone"]:
            details["At its start"] = " ".join(undone)
        if manifest.replay:
            details["Replay of"] = manifest.replay.source
        elif manifest.rehearsal:
            details["Seed"] = str(manifest.rehearsal.seed)
        return details | ({} if manifest.rehearsal else manifest.identities)
