"""The experiments as functions of `labctl`.

Any kind of experiment is such a function with no word here. These declarations only let editors complete the
arguments, which are the experiment's options and those that open a bench.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, overload

from labctl.experiments.base import Experiment, R
from labctl.experiments.kinds.experiment import Records, UserFunction
from labctl.flags.bench import BenchOptions
from labctl.workflows.opening import function_for

if TYPE_CHECKING:
    from labctl.experiments.kinds.calibration import Calibrate
    from labctl.experiments.kinds.check import Check
    from labctl.experiments.kinds.chsh import Chsh
    from labctl.experiments.kinds.commission import Commission
    from labctl.experiments.kinds.fringes import FringeScan
    from labctl.experiments.kinds.scan import Scan
    from labctl.experiments.kinds.sweep import AxisSweep
    from labctl.experiments.kinds.tune import Tune

    P = ParamSpec("P")

    def _typed(options: Callable[P, Experiment[R]]) -> Callable[P, R]: ...

    @dataclass(frozen=True)
    class _Scan(Scan, BenchOptions): ...

    @dataclass(frozen=True)
    class _AxisSweep(AxisSweep, BenchOptions): ...

    @dataclass(frozen=True)
    class _FringeScan(FringeScan, BenchOptions): ...

    @dataclass(frozen=True)
    class _Chsh(Chsh, BenchOptions): ...

    @dataclass(frozen=True)
    class _Calibrate(Calibrate, BenchOptions): ...

    @dataclass(frozen=True)
    class _Check(Check, BenchOptions): ...

    @dataclass(frozen=True)
    class _Commission(Commission, BenchOptions): ...

    @dataclass(frozen=True)
    class _Tune(Tune, BenchOptions): ...

    run = _typed(_Scan)
    sweep = _typed(_AxisSweep)
    fringes = _typed(_FringeScan)
    chsh = _typed(_Chsh)
    calibrate = _typed(_Calibrate)
    check = _typed(_Check)
    commission = _typed(_Commission)
    tune = _typed(_Tune)


@overload
def experiment(file: Callable[..., Any], /) -> UserFunction: ...


@overload
def experiment(file: str | Path, *, set: Mapping[str, Any] | None = None, **flags: Any) -> Records: ...


def experiment(file: Any = None, **flags: Any) -> Any:
    """Above a function, as ``@labctl.experiment``, make it an experiment. Given a file, run the one that it holds."""
    if file is None and not flags:  # written with brackets, as @labctl.experiment()
        return UserFunction
    return UserFunction(file) if callable(file) else function_for("experiment")(file, **flags)
