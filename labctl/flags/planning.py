"""Groups of options for planning."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from labctl.flags import Bench, Calibration, Dwell, FixedSeed, Mix, Order, Projectors, Separate, State
from labctl.options import Flag, Options


@dataclass(frozen=True)
class PlanOptions(Options):
    sequence: Projectors
    _: KW_ONLY
    bench: Bench = None
    state: State = None
    dwell: Dwell = None
    order: Order = None
    separate: Separate = False
    calibration: Calibration = None
    seed: FixedSeed = 0


@dataclass(frozen=True, kw_only=True)
class AdviceOptions(Options):
    budget: Annotated[float, Flag("SECONDS", "The bench time for one scan, moves included.", (1, 1e6))] = 200.0
    bench: Bench = None
    state: State = None
    mix: Mix = 0.0
    calibration: Calibration = None
    trials: Annotated[int, Flag("N", "Simulated scans of each protocol.", (2, 10_000))] = 30
    seed: FixedSeed = 0
