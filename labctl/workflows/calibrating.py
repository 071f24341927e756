"""Calibrating a bench, and writing its calibration file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from labctl.arguments import public
from labctl.bench.benchfile import BenchFile
from labctl.bench.rigs import Simulated
from labctl.bench.station import Station
from labctl.calibration import series
from labctl.calibration.assumptions import assumptions, links_arms
from labctl.calibration.series import Series
from labctl.errors import InputError, LabctlError, choose, within
from labctl.files.durable import write_file, write_output
from labctl.records.calibrationfile import (
    PARTS,
    VERSION,
    Calibration,
    Part,
    Value,
    layout_of,
    load_calibration,
)
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Engine
from labctl.workflows import acquiring, setup

RESULT = "calibrated.yaml"


@public
def calibrate(
    what: str | None = None,
    *,
    bench: str | Path | None = None,
    simulate: bool = False,
    seed: int | None = None,
    out: str | Path | None = None,
    state: str | None = None,
    dwell: float = series.DWELL_S,
    speed: float | None = None,
    trace: str | Path | None = None,
    report: bool = True,
    progress: bool = False,
) -> Calibration:
    """Measure ``timing``, ``plates``, ``dip`` or ``rates``, or all that the bench allows, into ``out``."""
    simulated = setup.simulation(simulate, seed, speed)
    file = setup.choose_bench(bench, simulate)
    request, path = request_for(file, simulated, what=what, out=out, state=state, dwell_s=dwell)
    rig = setup.rig_for(file, request.simulated, trace)
    with acquiring.watching(progress, attended=bool(file.bench.manual)) as observer:
        if not simulated and "pump" not in file.bench.axes and (what or "").lower() != "timing":
            observer.say(f"The source must emit {request.reference} throughout.")
        calibration = finish(acquiring.start(request, file.bench, rig, observer, path.parent, f"{path.stem}-"), report)
        if lacking := [name for name in series.possible_parts(file.bench) if name not in calibration.parts]:
            observer.say(f"Still to do: {'; '.join(f'labctl calibrate {name}' for name in lacking)}")
        observer.say(f"Saved to {path}." + ("" if path == file.calibration else f" Use it with --calibration {path}"))
    return calibration


def request_for(
    file: BenchFile,
    simulated: Simulated | None,
    *,
    what: str | None,
    out: str | Path | None,
    state: str | None,
    dwell_s: float,
) -> tuple["CalibrationRequest", Path]:
    """Check a calibration's flags. Return its request, and the file that it will write."""
    origin, parts = setup.origin_of(file, simulated), series.possible_parts(file.bench)
    if what is not None and (what := choose("part of a calibration", what, [*PARTS, "all"])) != "all":
        parts = [what]
    path = Path(out).expanduser() if out else default_path(file, origin)
    return CalibrationRequest(file, _earlier(file, path, origin, parts), parts, state, dwell_s, simulated, path), path


def default_path(file: BenchFile, origin: str) -> Path:
    """Return the file that the bench names, unless a rehearsal would write over the real bench's."""
    is_real = file.bench.counter_name != "twin-counter"
    if file.calibration and not (is_real and origin == "simulated"):
        return file.calibration
    name = re.sub(r"[^\w-]+", "_", file.bench.name)
    return Path("calibrations") / f"{name}{f'-{origin}' * (is_real and origin != 'measured')}.yaml"


def _earlier(file: BenchFile, out: Path, origin: str, parts: Sequence[str]) -> Calibration | None:
    """Return the calibration whose other parts the new file keeps."""
    path = out if out.exists() else file.calibration
    if path is None or not path.exists():
        return None
    earlier = load_calibration(path)
    if (earlier.bench, earlier.origin) != (file.bench.name, origin):
        if path == out:
            raise InputError(f"{out} holds the {earlier.origin} calibration of {earlier.bench}. Choose another --out.")
        return None
    try:
        earlier.check(file.bench, origin)
    except InputError:
        if list(parts) != series.possible_parts(file.bench):
            raise
        return None
    return earlier


class CalibrationRequest:
    def __init__(
        self,
        file: BenchFile,
        earlier: Calibration | None,
        parts: Sequence[str],
        state: str | None,
        dwell_s: float,
        simulated: Simulated | None,
        out: Path | None,
    ) -> None:
        within("The dwell", dwell_s, 0.01, 3600)
        self.procedure: acquiring.Procedure = acquire
        self._file, self._earlier = file, earlier
        self._own = {"parts": list(parts), "dwell_s": dwell_s, "out": out and str(out.resolve())}
        self._is_whole = list(parts) == series.possible_parts(file.bench)
        self.reference = series.reference_state(file.bench, parts, state)
        self.series = Series(file.bench, earlier, parts, self.reference, dwell_s)
        self.simulated = simulated and replace(simulated, emits=self.reference)

    def create(self, folder: RunFolder, station: Station) -> None:
        files = {"bench.yaml": self._file.file.text}
        if self._earlier:
            if not self._is_whole:
                self._earlier.check(self._file.bench, station.rig.origin, station.identities)
            files["calibration.yaml"] = self._earlier.to_yaml()
        own: dict[str, Any] = {
            "kind": "calibration",
            "name": "calibration",
            "state": self.reference,
            "calibrating": self._own,
        }
        folder.create(setup.manifest_for(self._file, station, self.simulated, **own), files)


def acquire(folder: RunFolder, engine: Engine) -> None:
    manifest, bench = folder.manifest, folder.bench_file.bench
    assert manifest.calibrating and manifest.state
    if not engine.ledger.finished:
        parts, dwell_s = manifest.calibrating["parts"], manifest.calibrating["dwell_s"]
        Series(bench, folder.calibration, parts, manifest.state, dwell_s).run(engine)
        engine.record("finished")


def finish(folder: RunFolder, report: bool) -> Calibration:
    """Write the file and the page that follow from a finished journal. A part that failed replaces nothing."""
    manifest, ledger = folder.manifest, folder.ledger()
    assert manifest.calibrating
    found = series.findings(ledger)
    calibration = _assemble(folder, found)
    failed = next((name for name, finding in found.items() if finding["problem"]), None)
    if report:
        from labctl.views.calibration import calibration_page  # matplotlib is slow to import

        write_output(folder.path / "report.html", calibration_page(manifest, ledger, found, calibration))
    kept, out = [name for name in found if name != failed], manifest.calibrating["out"]
    # Resuming a calibration that ended long ago must not put back its old values.
    if kept and not (copy := folder.path / ("partial.yaml" if failed else RESULT)).exists():
        if out:
            write_file(Path(out), calibration.to_yaml())
        write_file(copy, calibration.to_yaml())
    if failed:
        outcome = "Nothing was replaced."
        if kept:
            left = "; ".join(f"labctl calibrate {name}" for name in manifest.calibrating["parts"] if name not in kept)
            outcome = f"What was found for the {' and the '.join(kept)} is in {out or copy}."
            outcome += f" To go on, run with the same flags: {left}." if out else ""
        raise LabctlError(
            f"The calibration of the {failed} failed: {found[failed]['problem']} {outcome} Its data is in {folder.path}"
        )
    return calibration


def _assemble(folder: RunFolder, found: Mapping[str, Mapping[str, Any]]) -> Calibration:
    """Put the parts that succeeded on top of the earlier calibration."""
    manifest, bench = folder.manifest, folder.bench_file.bench
    parts = dict(folder.calibration.parts) if folder.calibration else {}
    for name, finding in found.items():
        if finding["problem"]:
            continue
        if arm := finding.get("mirrored"):
            parts = {key: part.mirrored(arm) for key, part in parts.items()}
        if revised := finding.get("revised"):
            # The fit of everything has judged these counts anew, and holds the detectors' values itself.
            parts["plates"] = Part.model_validate(dict(parts["plates"]) | revised | {"doubts": ()})
        new = Part(data=folder.path.name, **{key: value for key, value in finding.items() if key in Part.model_fields})
        parts[name] = new.after(parts.pop(name)) if name in parts else new
    calibration = Calibration(
        format="labctl-calibration",
        version=VERSION,
        bench=manifest.bench,
        origin=manifest.origin,
        layout=layout_of(bench),
        identities=manifest.identities,
        parts=parts,
    )
    return calibration.model_copy(update={"assumptions": tuple(assumptions(bench, calibration))})


@public
def flip_handedness(calibration: str | Path, *, arm: str = "both") -> Calibration:
    """Swap L and R in a calibration file, for ``both`` arms or for ``a`` or ``b``. Doing it again undoes it."""
    path, arms = Path(calibration).expanduser(), choose("arm", arm, ["both", "a", "b"]).replace("both", "ab")
    before = load_calibration(path)
    if "plates" not in before.parts or not any(f"qwp_{side}.zero_deg" in before.values for side in arms):
        raise InputError(f"{path} holds no quarter-wave plate to flip. Run: labctl calibrate plates")
    plates = before.parts["plates"]
    if len(arms) == 1 and links_arms(before):
        raise InputError(f"The counts behind {path} show the arms' relative handedness, so flip both: leave out --arm.")
    if "compensator.zero" in plates.values and "compensator.sense" not in plates.values:
        # The compensator's phase is measured with the same L and R, so it changes its sign with them.
        sense = plates.model_copy(update={"values": {"compensator.sense": Value(value=1, error=0)}})
        before = before.model_copy(update={"parts": before.parts | {"plates": plates.after(sense)}})
    flipped = before.mirrored(arms).model_copy(update={"version": VERSION})
    write_file(path, flipped.to_yaml())
    return flipped
