"""Groups of options for opening a bench."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated

from labctl.flags import Bench, Calibration, Ket, Mix, Port, Seed, Simulate, Speed, Trace
from labctl.options import Flag, Options


@dataclass(frozen=True, kw_only=True)
class BenchOptions(Options):
    bench: Bench = None
    simulate: Simulate = False
    calibration: Calibration = None
    seed: Seed = None
    mix: Mix = 0.0
    speed: Speed = None
    trace: Trace = None


@dataclass(frozen=True)
class OpenOptions(BenchOptions):
    bench: Bench = None
    _: KW_ONLY
    state: Annotated[str | Ket | None, Flag("S", "What a simulated bench starts set up for.")] = None


@dataclass(frozen=True, kw_only=True)
class ConsoleOptions(OpenOptions):
    bench: Annotated[
        str | Path | None, Flag("B", "A bench file, or a bundled name. By default bench.yaml, or ideal if simulated.")
    ] = None
    experiment: Annotated[
        Sequence[str | Path] | str | Path | None,
        Flag("FILE.py", "Offer the experiments of your own file in the view Measure.", is_repeated=True),
    ] = None
    port: Port = 8764
    browser: Annotated[bool, Flag(help="Open the link in this PC's browser.")] = False
    say: Callable[[str], None] = print
