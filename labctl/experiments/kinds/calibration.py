"""Measure the plates, the dip, the rates and any timing."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from labctl import flags
from labctl.analysis.estimate import FitSettings
from labctl.analysis.runs import RunModel
from labctl.calibration import series
from labctl.calibration.assumptions import assumptions
from labctl.calibration.movables import parts_measuring
from labctl.calibration.series import Series
from labctl.errors import InputError, LabctlError, choose
from labctl.experiments.base import Acquisition, Draft, Experiment, Light
from labctl.experiments.edits import disagreement, load_with_stated
from labctl.experiments.reference import Reference
from labctl.experiments.setup import Setup
from labctl.files.durable import write_file, write_output
from labctl.files.text import shell_word
from labctl.options import Flag
from labctl.records.calibrationfile import (
    PARTS,
    VERSION,
    Calibration,
    LastCheck,
    layout_of,
    load_calibration,
    with_newer_tuning,
)
from labctl.records.calibrationpart import Part
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.entries import Ledger
from labctl.records.headline import write_result
from labctl.records.runfolder import Manifest, RunFolder
from labctl.sequencer.engine import Observer
from labctl.sequencer.planner import Plan
from labctl.tomography import states
from labctl.views.terminal import calibration_text

RESULT = "calibrated.yaml"
_ABOUT_DWELL = "The time at each setting. A dim bench gets up to 16 times as long."
StretchedDwell = Annotated[float, Flag("SECONDS", _ABOUT_DWELL, (0.01, 3600), label="Dwell (s)")]


@dataclass(frozen=True)
class Calibrate(Experiment[Calibration]):
    """Measure ``timing``, ``plates``, ``dip`` or ``rates``, or all that the bench allows, into the file ``out``."""

    what: Annotated[
        str | Sequence[str] | None,
        Flag(
            "[WHAT]",
            "timing, plates, dip or rates. By default, all in turn.",
            label="Part",
            choices=lambda _: ("all", *PARTS),
        ),
    ] = None
    _: KW_ONLY
    out: Annotated[
        str | Path | None,
        Flag("FILE", "By default the calibration in use, or a new one in calibrations.", is_for_commands=True),
    ] = None
    state: Annotated[
        str | flags.Ket | None,
        Flag("S", "What the source emits meanwhile: HH by default, or roughly an entangled state."),
    ] = None
    dwell: StretchedDwell = series.DWELL_S
    through_fibres: bool = False  # It is filled in if the tuned state is the reference.

    @property
    def own_folder(self) -> None:
        """Its ``out`` is a file, beside which the folders are numbered."""

    def draft(self, setup: Setup) -> Draft:
        bench, possible = setup.bench, series.possible_parts(setup.bench)
        named = [self.what] if isinstance(self.what, str) else self.what or ["all"]
        asked = [choose("part of a calibration", name, [*PARTS, "all"]) for name in named]
        parts = possible if "all" in asked else [name for name in PARTS if name in asked]
        out = Path(self.out).expanduser() if self.out else default_file(setup)
        earlier = _earlier(setup, out, parts)
        given = None if self.state is None else states.as_text(self.state)
        tuned = Reference.through_fibres(bench, earlier, given)
        reference = tuned.state if tuned else series.reference_state(bench, parts, given)
        is_set_by_hand = not (setup.simulated or tuned) and "pump" not in bench.axes and parts != ["timing"]
        if is_set_by_hand and setup.is_unattended and self.state is None:
            _check_needs_no_operator(bench.layout.source_state, parts)
        outline = Series(tuned.bench if tuned else bench, earlier, parts, reference, self.dwell).outline()
        plan = Plan.of("calibration", bench, outline, None, is_outline=True)
        return Draft(
            experiment=replace(
                self, what=parts, state=reference, out=out and out.resolve(), through_fibres=bool(tuned)
            ),
            name="calibration",
            plan=lambda start: plan,
            calibration=earlier,
            rehearsal=setup.simulated if tuned else setup.simulated and replace(setup.simulated, emits=reference),
            state=reference,
            numbered_in=(out.parent, f"{out.stem}-") if out else (Path("calibrations"), ""),
            remarks=[f"The source must emit {reference} throughout."] if is_set_by_hand else [],
            needs_same_devices=parts != possible,
        )

    def acquire(self, acquisition: Acquisition) -> None:
        engine, folder = acquisition.engine, acquisition.run.folder
        assert self.what
        reference = Reference.of(folder, engine.station.bench)
        with reference.prepared(acquisition):
            Series(reference.bench, folder.calibration, self.what, reference.state, self.dwell).run(
                engine, folder.manifest
            )

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> Calibration:
        return _assemble(run.folder, series.findings(ledger))

    @staticmethod
    def text(result: Calibration) -> str:
        return calibration_text(result)

    def page(self, run: RunModel, ledger: Ledger, result: Calibration) -> str:
        from labctl.views.calibration import calibration_page  # matplotlib is slow to import

        return calibration_page(run, ledger, series.findings(ledger), result)

    def finish(self, folder: RunFolder, report: bool, observer: Observer) -> Calibration:
        """Write the file and the page that follow from a finished journal. A part that failed replaces nothing."""
        run, ledger = RunModel(folder), folder.ledger()
        found, calibration = series.findings(ledger), self.analyse(run, ledger, FitSettings())
        failed = next((name for name, finding in found.items() if finding["problem"]), None)
        if report:
            write_output(folder.path / "report.html", self.page(run, ledger, calibration))
        kept, copy = [name for name in found if name != failed], folder.path / ("partial.yaml" if failed else RESULT)
        # Resuming a calibration that ended long ago must not put back its old values.
        is_new = bool(kept) and not copy.exists()
        if is_new:
            if self.out:
                write_file(Path(self.out), with_newer_tuning(calibration, Path(self.out), folder.calibration).to_yaml())
            write_file(copy, calibration.to_yaml())
        if failed:
            raise LabctlError(
                f"The calibration of the {failed} failed: {found[failed]['problem']} {self._salvage(kept, copy)} "
                f"{_to_commission(folder)}Its data is in {folder.path}"
            )
        write_result(folder.path, calibration.to_json())
        if is_new and calibration.warnings:
            observer.say(_to_commission(folder).strip())
        if is_new and self.out:
            _say_what_next(folder, Path(self.out), calibration, observer)
        return calibration

    def light(self, run: RunModel, plan: Plan) -> Light:
        return Reference.of(run.folder, run.optics.bench).light(run.calibration)

    def new_calibration(self, folder: RunFolder) -> Path:
        return Path(self.out) if self.out else folder.path / RESULT

    def _salvage(self, kept: Sequence[str], copy: Path) -> str:
        if not kept:
            return "Nothing was replaced."
        left = "; ".join(f"labctl calibrate {name}" for name in self.what or () if name not in kept)
        where = f"What was found for the {' and the '.join(kept)} is in {self.out or copy}."
        return f"{where} To go on, run with the same flags: {left}." if self.out else where


def same_bench_flags(manifest: Manifest) -> str:
    """Return the flags with which another command works on a run's bench and light."""
    state = f" --state {shell_word(manifest.state)}" if manifest.state and manifest.state != "HH" else ""
    return f"--bench {shell_word(manifest.bench_path)}{state}{' --simulate' * (manifest.origin == 'simulated')}"


def _to_commission(folder: RunFolder) -> str:
    if folder.manifest.options.get("through_fibres"):
        return "Fibres that wander meanwhile can do this, so run labctl tune just before. "
    state = "--state Phi+" if "pump" in folder.bench_file.bench.axes else "no --state"
    command = f"labctl commission {same_bench_flags(folder.manifest)}"
    return (
        f"A swapped cable, a wrong sense or scale, or a loose plate can do this, and `{command}` names those. "
        "So can a fibre before the analysers: run labctl tune --target Phi+ first, and then calibrate with "
        f"the file that it writes and {state}. "
    )


def is_labs_own(calibration_path: Path) -> bool:
    """Tell a file that may be replaced from the copy that a run or a campaign keeps."""
    return not (RunFolder(calibration_path.parent).exists or CampaignFolder(calibration_path.parent).exists)


def _check_needs_no_operator(source_state: str | None, parts: Sequence[str]) -> None:
    if source_state is None:
        raise InputError("calibrating unattended needs to know the source. Give optics.source_state in the bench file.")
    if "plates" in parts and states.canonical(source_state) != "HH":
        raise InputError("calibrating the plates needs the state HH, which takes an operator on this bench.")


def default_file(setup: Setup) -> Path | None:
    """Return the calibration in use, unless that is a run's own copy or a rehearsal would replace a real one."""
    if setup.is_unattended:  # A campaign's calibrations stay in its folder.
        return None
    path, is_real = setup.calibration_path, setup.bench.counter_name != "twin-counter"
    if path and is_labs_own(path):
        is_rehearsal = is_real and setup.origin == "simulated"
        if path.exists() and setup.named_calibration:
            is_rehearsal = load_calibration(path).origin != setup.origin
        if not is_rehearsal:
            return path
    name = re.sub(r"[^\w-]+", "_", setup.bench.name)
    return Path("calibrations") / f"{name}{f'-{setup.origin}' * (is_real and setup.origin != 'measured')}.yaml"


def _earlier(setup: Setup, out: Path | None, parts: Sequence[str]) -> Calibration | None:
    """Return the calibration whose other parts the new one keeps, less what an edit of the bench file has outdated.

    That is the file which is about to be written or, if there is none yet, the calibration in use.
    """
    bench, own = setup.bench, (setup.bench.name, setup.origin)
    if out and out.exists() and ((held := load_calibration(out)).bench, held.origin) != own:
        raise InputError(f"{out} holds the {held.origin} calibration of {held.bench}. Choose another --out.")
    path = out if out and out.exists() else setup.calibration_path
    if path is None or (not path.exists() and path in (out, setup.file.calibration)):
        return None
    earlier, is_whole = load_with_stated(path), list(parts) == series.possible_parts(bench)
    if (earlier.bench, earlier.origin) != own and not setup.named_calibration:
        return None
    try:
        earlier.check(bench, setup.origin)
    except InputError:
        if is_whole:
            return None
        raise
    edits = earlier.edits(bench)
    if not is_whole and any(edit.part not in parts for edit in edits):
        raise disagreement(setup.file, edits, earlier, path)
    return earlier.without({edit.name for edit in edits})


def _say_what_next(folder: RunFolder, out: Path, calibration: Calibration, observer: Observer) -> None:
    if lacking := [name for name in series.possible_parts(folder.bench_file.bench) if name not in calibration.parts]:
        observer.say(f"Still to do: {'; '.join(f'labctl calibrate {name}' for name in lacking)}")
    before = folder.calibration
    if (
        before
        and before.tuning
        and (not calibration.tuning or "plates" in calibration.parts.keys() - before.parts.keys())
    ):
        observer.say("The tuning was made before the analysers were known. Run labctl tune again.")
    say_where_saved(folder, out, observer)


def say_where_saved(folder: RunFolder, out: Path, observer: Observer) -> None:
    named = folder.bench_file.file.data.get("calibration")
    is_named = named and (Path(folder.manifest.bench_path).parent / named).resolve() == out
    with suppress(ValueError):
        out = out.relative_to(Path.cwd())
    observer.say(f"Saved to {out}." + ("" if is_named else f" Use it with --calibration {shell_word(out)}"))


def _still_open(earlier: Calibration | None, measured: set[str]) -> LastCheck | None:
    """Keep the verdict of a check that failed, for whatever these parts have not measured again."""
    if not (earlier and (last := earlier.last_check) and not last.holds):
        return None
    if last.unexplained:
        return None if "plates" in measured else last
    left = tuple(name for name in last.moved if not measured & parts_measuring(name))
    return last.model_copy(update={"moved": left}) if left else None


def _assemble(folder: RunFolder, found: Mapping[str, Mapping[str, Any]]) -> Calibration:
    """Put the parts that succeeded on top of the earlier calibration."""
    manifest, bench = folder.manifest, folder.bench_file.bench
    parts = dict(folder.calibration.parts) if folder.calibration else {}
    tuning = folder.calibration.tuning if folder.calibration else None
    for name, finding in found.items():
        if finding["problem"]:
            continue
        is_first = name == "plates" and name not in parts and not manifest.options.get("through_fibres")
        if finding.get("mirrored") or is_first:
            tuning = None  # It has taken up the analysers' errors, which are now allowed for.
        if arm := finding.get("mirrored"):
            parts = {key: part.mirrored(arm) for key, part in parts.items()}
        if revised := finding.get("revised"):
            # The fit of everything has judged these counts anew, and holds the detectors' values itself.
            parts["plates"] = Part.model_validate(dict(parts["plates"]) | revised | {"doubts": ()}).made_on(bench)
        new = Part(
            data=folder.path.name, **{key: value for key, value in finding.items() if key in Part.model_fields}
        ).made_on(bench)
        parts[name] = new.after(parts.pop(name)) if name in parts else new
    calibration = Calibration(
        format="labctl-calibration",
        version=VERSION,
        bench=manifest.bench,
        origin=manifest.origin,
        layout=layout_of(bench),
        identities=manifest.identities,
        parts=parts,
        tuning=tuning,
        last_check=_still_open(folder.calibration, {name for name, each in found.items() if not each["problem"]}),
    )
    return calibration.model_copy(
        update={"assumptions": tuple(assumptions(Reference.of(folder, bench).bench, calibration))}
    )
