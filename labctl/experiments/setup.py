"""What every experiment starts from: a bench file, its calibration, and instruments or twins."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from labctl.bench import roles
from labctl.bench.benchfile import Bench, BenchFile, load_bench
from labctl.bench.rigs import Simulated
from labctl.errors import InputError
from labctl.experiments.edits import disagreement, load_with_stated
from labctl.optics.model import Optics
from labctl.optics.preparing import prepare
from labctl.records.calibrationfile import Calibration, optics_of


def simulation(simulate: bool, seed: int | None, speed: float | None = None, mix: float = 0.0) -> Simulated | None:
    if simulate:
        return Simulated(secrets.randbelow(2**31) if seed is None else int(seed), mix, speed)
    if speed is not None or mix:
        raise InputError(f"{'--mix' if mix else '--speed'} applies only to a simulation. Add --simulate.")
    return None


def choose_bench(bench: str | Path | None, simulate: bool) -> BenchFile:
    if bench is None and not simulate:
        raise InputError("Name your bench with --bench FILE (labctl init writes one), or rehearse with --simulate.")
    return load_bench(bench or "ideal")


@dataclass(frozen=True)
class Setup:
    """All that is known of a bench before any device is opened."""

    file: BenchFile
    simulated: Simulated | None = None
    named_calibration: str | Path | None = None  # a file in place of the bench's own, or the word none
    seed: int | None = None
    beside: Path | None = None  # where the files that options name are looked for
    notes: Sequence[str] = ()
    is_plan: bool = False  # whether nothing is about to start
    is_unattended: bool = False
    calibrates_first: bool = False  # whether a campaign will have made a calibration by the time that this runs

    @property
    def bench(self) -> Bench:
        return self.file.bench

    @property
    def origin(self) -> str:
        return "simulated" if self.simulated else "emulated" if self.bench.emulated else "measured"

    @property
    def simulated_state(self) -> str | None:
        """The state that a simulated bench was last set up for."""
        return (self.simulated.set_up_for or self.bench.layout.source_state or "Phi+") if self.simulated else None

    @property
    def calibration_path(self) -> Path | None:
        if self.named_calibration == "none":
            return None
        return Path(self.named_calibration).expanduser() if self.named_calibration else self.file.calibration

    @cached_property
    def calibration(self) -> Calibration | None:
        """The calibration in use, which must be this bench's and must agree with its file."""
        if (path := self.calibration_path) is None:
            return None
        calibration = load_with_stated(path)
        calibration.check(self.bench, None if self.is_plan else self.origin)
        if edits := calibration.edits(self.bench):
            raise disagreement(self.file, edits, calibration, path)
        return calibration

    @cached_property
    def optics(self) -> Optics:
        return optics_of(self.bench, self.calibration)


def starting_positions(setup: Setup) -> dict[str, float]:
    """Twins start as a lab's bench would: making its state, with the delay at the dip. The analysers are not homed."""
    bench = setup.bench
    try:
        optics = setup.optics
    except InputError:  # Whatever needs the calibration will say what is wrong with it.
        optics = replace(setup, named_calibration="none").optics
    positions = {role: motion.home for role, motion in bench.motions.items() if role not in roles.ROLES}
    if optics.dip and bench.motions["delay"].limits[0] <= optics.dip.centre_mm <= bench.motions["delay"].limits[1]:
        positions["delay"] = optics.dip.centre_mm
    try:
        positions |= prepare(optics, setup.simulated_state)
    except InputError:  # A state that was asked for must be in reach, but the source's own need not be.
        if setup.simulated and setup.simulated.set_up_for:
            raise
    return positions
