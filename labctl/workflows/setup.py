"""What every acquisition starts from: a bench, its calibration, and instruments or twins."""

import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from labctl.bench.benchfile import BenchFile, load_bench
from labctl.bench.clock import stamp
from labctl.bench.replay import Replay
from labctl.bench.rigs import Instruments, Rig, Simulated
from labctl.bench.station import Station
from labctl.errors import InputError, within
from labctl.records.calibrationfile import Calibration, load_calibration
from labctl.records.runfolder import Manifest
from labctl.version import VERSION


def simulation(simulate: bool, seed: int | None, speed: float | None, mix: float = 0.0) -> Simulated | None:
    within("The seed", seed, 0, 2**63)
    within("The speed", speed, 1e-3, 1e9)
    within("The mix", mix, 0, 1)
    if simulate:
        return Simulated(secrets.randbelow(2**31) if seed is None else seed, mix, speed)
    if speed is not None or mix:
        raise InputError(f"{'--mix' if mix else '--speed'} applies only to a simulation. Add --simulate.")
    return None


def choose_bench(bench: str | Path | None, simulate: bool) -> BenchFile:
    if bench is None and not simulate:
        raise InputError("Name your bench with --bench FILE (labctl init writes one), or rehearse with --simulate.")
    return load_bench(bench or "ideal")


def choose_calibration(file: BenchFile, given: str | Path | None, origin: str | None) -> Calibration | None:
    """Return the calibration that the flag names, or else the bench file's. The word ``none`` means neither."""
    path = Path(given).expanduser() if given else file.calibration
    if path is None or given == "none":
        return None
    calibration = load_calibration(path)
    calibration.check(file.bench, origin)
    return calibration


def origin_of(file: BenchFile, simulated: Simulated | None) -> str:
    return "simulated" if simulated else "emulated" if file.bench.emulated else "measured"


def rig_for(
    file: BenchFile, simulated: Simulated | None, trace: str | Path | None, replay: Replay | None = None
) -> Rig:
    if simulated is None:
        return Instruments(file.bench, Path(trace) if trace else None)
    if trace:
        raise InputError("--trace records the bytes of instruments, and a simulation has none.")
    return simulated.rig(file, replay=replay)


def manifest_for(
    file: BenchFile, station: Station, simulated: Simulated | None, notes: Sequence[str] = (), **own: Any
) -> Manifest:
    return Manifest(
        software=VERSION,
        created_at=stamp(station.clock.now()),
        origin=station.rig.origin,
        bench=file.bench.name,
        bench_path=str(file.file.path.resolve()),
        essentials=file.bench.essentials(),
        identities=station.identities,
        rehearsal=simulated,
        notes=[*file.notes, *notes],
        **own,
    )
