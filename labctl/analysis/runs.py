"""From a run's journal to the operators that its points really measured."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.analysis import age
from labctl.analysis.brightness import brightness_of, follows_rate
from labctl.analysis.corrections import DETECTORS, with_drift, with_free_ratio
from labctl.analysis.pointarrays import PointArrays
from labctl.analysis.positioned import Positioned
from labctl.bench.readings import WITHIN
from labctl.files.text import shell_word
from labctl.optics.parameters import optics_for_moving, stated_values
from labctl.optics.quantities import detector_name
from labctl.records.calibrationfile import LEARNT, Calibration, values_of
from labctl.records.dataset import IN_FRAME, Dataset
from labctl.records.entries import Ledger, Point
from labctl.records.notes import added_notes
from labctl.records.runfolder import Manifest, RunFolder
from labctl.records.tuning import Tuning
from labctl.tomography import states
from labctl.tomography.effects import CALIBRATION, Effect, Use
from labctl.tomography.gates import FREE
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Values


class RunModel:
    """How a run's points become rows, under its own calibration or a newer one."""

    def __init__(self, folder: RunFolder, calibration: Calibration | None = None, frame: Values | None = None) -> None:
        """Whatever the calibration, the projectors were set in the run's own ``frame``, unless another is given."""
        self.folder, self.manifest, self._bench = folder, folder.manifest, folder.bench_file.bench
        self._has_own_calibration, in_use = calibration is None, calibration or folder.calibration
        self.calibration = in_use if in_use and in_use.parts else None  # One may hold nothing but a tuning.
        self._tuning = folder.calibration.tuning if folder.calibration and _heeds_tuning(self.manifest) else None
        self._frame = frame or (self._tuning.frame if self._tuning else {})
        self._values = values_of(self._bench, self.calibration) | dict(self._frame)
        self.optics = optics_for_moving(self._bench, self._values)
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

    def unfitted(self, points: Sequence[Point]) -> Dataset:
        """Return some points with the operators that they measured, and with nothing that depends on other points."""
        rows, singles = self.as_named(points)
        if points and not self._is_as_named:
            counted = PointArrays(self._bench, points)
            model = Positioned(self._bench, self._values, counted, self._outcomes(points), np.ones(len(points)))
            rows = rows.measuring(model.operators(self._values))
        return self._dataset_of(rows, singles, points)

    def _dataset_of(self, rows: Measurements, singles: Array, points: Sequence[Point]) -> Dataset:
        manifest = self.manifest
        taken_for = tuple(point.step.protocol for point in points for _ in point.step.outcomes)
        return Dataset(
            name=str(self.folder.path),
            rows=rows,
            origin=self.origin,
            target=manifest.target,
            singles=singles,
            protocols=tuple(manifest.protocols),
            taken_for=taken_for if any(taken_for) else (),
            observation_s=manifest.observation_s,
            in_frame=bool(self._frame) and not self._replayed,
            bell_ratio=1.0 if self._replayed else self.optics.splitter.bell_to_local,
            has_bonus_rows=len(self._bench.pairs) > 1 and not (manifest.precision and manifest.precision["tailor"]),
        )

    @property
    def _is_as_named(self) -> bool:
        """With perfect plates the labels are the operators, and an error in the angles shows in the result."""
        return bool(self._replayed) or (self.calibration is None and self.optics.has_perfect_plates)

    def _modelled(self, rows: Measurements, points: Sequence[Point]) -> tuple[Measurements, Positioned | None]:
        if not points or self._replayed:
            return rows, None
        counted, (gate, pair) = PointArrays(self._bench, points), self._outcomes(points)
        rates = np.ones(len(points))
        if follows_rate(self.optics):
            # A calibration from before the noise was measured must give the results that it gave.
            is_older = self.calibration and "flicker" in self.calibration.values and not self.calibration.knows_noise
            brightness = brightness_of(self.optics, counted, checks_singles=not is_older)
            rates, rows = brightness.rates, replace(rows, gate=gate, rate_spread=brightness.spreads[gate])
            if brightness.unconfirmed is not None:
                rows = rows.plus(Effect.numbered("singles", brightness.unconfirmed[gate, None]))
            rows = rows.plus(self._unknown_detectors(pair))
        model = Positioned(self._bench, self._values, counted, (gate, pair), rates)
        if self._is_as_named:
            return replace(rows, efficiency=rows.efficiency * rates[gate]), model
        rows = rows.measuring(model.operators(self._values))
        return replace(rows, effects=(*rows.effects, *model.noise())), model

    def _outcomes(self, points: Sequence[Point]) -> tuple[Array, Array]:
        """Return, for each row, the number of its point and of its pair of detectors."""
        pairs = self._bench.pairs
        gate, pair = np.array(
            [(n, pairs.index(name)) for n, point in enumerate(points) for name in point.step.outcomes]
        ).T
        return gate, pair

    def _unknown_detectors(self, pair: Array) -> Effect:
        """Leave the efficiency of each detector free, if no calibration gives it. A's is the unit."""
        bench, known = self._bench, self.calibration.efficiencies if self.calibration else ()
        in_pairs = [name.split("-") for name in bench.pairs]
        unknown = [name for name in ("A2", "B2") if name in bench.detectors and name not in known]
        slopes: dict[str, list[float]] = {name: [float(name in each) for each in in_pairs] for name in unknown}
        if "B" not in known and any(bench.pairs[n] in WITHIN for n in set(pair.tolist())):
            # Arm B's efficiency is in every pair across the arms once, so only the pairs within them show it.
            slopes["B"] = [sum(name.startswith("B") for name in each) - 1 for each in in_pairs]
        parameters = tuple(Parameter(detector_name(name, "efficiency"), spread=math.inf) for name in slopes)
        return Effect(DETECTORS, parameters, np.reshape(list(slopes.values()), (-1, len(in_pairs))).T[pair])

    def _with_corrections(self, rows: Measurements, model: Positioned | None) -> Measurements:
        """Add the effects that a result needs, and that a first look during the run can do without."""
        if model is None:
            return rows
        if self._bench.layout.bell_to_local is None and "bell_to_local" not in getattr(self.calibration, "values", ()):
            rows = with_free_ratio(rows)
        # Where the four pairs of every gate give its rate, there is no drift left to fit.
        if rows.rate_spread is None or (rows.rate_spread < FREE).any():
            rows = with_drift(rows, self.manifest.drift_degree)
        if self.calibration:
            # Version 1 gave its results without refining, and they must stay what they were.
            use = Use.REFINE if self.calibration.version > 1 else Use.DOUBT
            rows = rows.plus(Effect.numbered(CALIBRATION, model.shifts(self.calibration.deviations()), use))
        return rows

    def dataset(self, ledger: Ledger) -> Dataset:
        rows, singles = self.as_named(points := ledger.measured)
        rows, model = self._modelled(rows, points)
        return replace(
            self._dataset_of(self._with_corrections(rows, model), singles, points),
            model=model,
            follows_changes=bool(self.calibration and self.calibration.knows_noise),
            calibration_errors=self.calibration.errors if self.calibration else {},
            notes=tuple(self.notes(ledger)),
            remedy="" if ledger.finished else f" The run is not finished: labctl resume {shell_word(self.folder.path)}",
            details=self.details(ledger),
            conditions=self.conditions(ledger),
            calibration_age_s=self.calibration_age_s,
            warnings=tuple(self.warnings(ledger)),
        )

    def known_at_start(self) -> dict[str, float]:
        """Return where the axes stood before the run, if their readings meant anything."""
        positions, unhomed = self.manifest.positions, self.manifest.unhomed
        stood = {role: x for role, x in positions.items() if x is not None and role not in unhomed}
        return {role: self._bench.motions[role].nearest_target(x) for role, x in stood.items()}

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
        found = [event["text"] for event in ledger.events if event["kind"] in ("disturbed", "driver")]
        found += filter(None, [self.about_last_check(), self._about_other_state()])
        if self._has_own_calibration and not self.about_last_check():
            found += dict.fromkeys(event["text"] for event in ledger.events if event["kind"] == "doubt")
        stated = stated_values(self._bench)
        if far := [
            name for name in self._unchecked() if "zero_deg" in name and abs(self._values[name] - stated[name]) > 5
        ]:
            found.append(
                f"The calibration and the bench file differ by over 5° in {', '.join(far)}. If those plates were "
                "remounted since the calibration, this result is wrong: calibrate again. If not, copy the calibrated "
                "zeros into the file."
            )
        if self.calibration and not self._has_own_calibration:
            # The file may only have been corrected in between, so this is no reason to refuse.
            found += [
                f"{edit.key} was {edit.now:g} for this run and {edit.before:g} for the calibration. If that plate was "
                "remounted in between, the calibration does not apply and this result is wrong."
                for edit in self.calibration.edits(self._bench)
                if edit.part == "plates"
            ]
        return found

    @property
    def calibration_age_s(self) -> float | None:
        return (
            age.age_s(self.calibration, self.manifest.created_at) if self.calibration and not self._replayed else None
        )

    def about_last_check(self) -> str | None:
        """Warn if the last check had found that the calibration no longer held."""
        return age.about_failed_check(self.calibration) if self.calibration and not self._replayed else None

    def notes(self, ledger: Ledger) -> list[str]:
        manifest = self.manifest
        notes = [*manifest.notes, *added_notes(self.folder.path), *(manifest.replay.notes if manifest.replay else ())]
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
        notes += [] if self._replayed else [*self._about_tuning(), *self._about_calibration()]
        if any(event["kind"] == "doubt" for event in ledger.events):  # That may tell of a later check.
            return [text.replace(age.NEVER_CHECKED, "") for text in notes]
        return notes

    def _about_other_state(self) -> str | None:
        """One state's counts show only the turn that matters to that state, and not each fibre."""
        tuning, state = self._tuning, self.manifest.state or self.manifest.target
        if not (tuning and tuning.frame and state) or self._bench.preparers or states.are_same(state, tuning.target):
            return None
        return (
            f"The frame was tuned for {tuning.target} and holds for that state alone, so even a perfect {state} may "
            f"not look like one. Set the source, and run: labctl tune --target {shell_word(state)}"
        )

    def _about_tuning(self) -> list[str]:
        tuning, notes = self._tuning, [IN_FRAME] if self._frame else []
        if tuning and self.manifest.state and self._bench.preparers:
            notes.append(
                f"Its state was prepared by the tuning of {tuning.date}{', which left a doubt' * tuning.is_doubtful}."
            )
        elif tuning and self._stands_tuned_for_other_state(tuning):
            notes.append(
                f"The source stands as it was tuned for {tuning.target}. To compare with that, give it as --target."
            )
        if (
            tuning
            and notes
            and (outdated := tuning.outdated(self._bench, values_of(self._bench, self.folder.calibration)))
        ):
            notes.append(
                f"What is known of {', '.join(outdated)} has changed since that tuning, so run labctl tune again."
            )
        return notes

    def _stands_tuned_for_other_state(self, tuning: Tuning) -> bool:
        stood, motions, target = self.known_at_start(), self._bench.motions, self.manifest.target
        if self.manifest.kind != "scan" or not tuning.setting or (target and states.are_same(target, tuning.target)):
            return False
        return all(role in stood and motions[role].is_at(stood[role], x) for role, x in tuning.setting.items())

    def _about_calibration(self) -> list[str]:
        if self.calibration is None:
            return ["This run has no calibration, so the bench was taken to be as its file says. See: labctl calibrate"]
        needed = ["plates", *["rates"] * self._bench.has_bell_mode]
        notes = [age.about_age(self.calibration, self.manifest.created_at, self._has_own_calibration)]
        notes += [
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


def _heeds_tuning(manifest: Manifest) -> bool:
    """Some runs measure the bench itself, and a tuning to a state begins afresh."""
    if manifest.kind == "tune":
        return "maximise" in manifest.options
    return manifest.kind not in ("calibration", "check", "commission")
