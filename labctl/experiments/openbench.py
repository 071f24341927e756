"""An open bench, as scripts see it."""

import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

from labctl.bench import Reading
from labctl.errors import InputError, choose, within
from labctl.experiments import registry
from labctl.experiments.base import Experiment, R
from labctl.experiments.moves import Move
from labctl.experiments.runner import Runner
from labctl.flags import Ket
from labctl.optics.model import Optics
from labctl.options import option_for, public, signature_of
from labctl.records.runfolder import RunFolder

P = ParamSpec("P")

if TYPE_CHECKING:
    from labctl.experiments.kinds.calibration import Calibrate
    from labctl.experiments.kinds.check import Check
    from labctl.experiments.kinds.chsh import Chsh
    from labctl.experiments.kinds.commission import Commission
    from labctl.experiments.kinds.fringes import FringeScan
    from labctl.experiments.kinds.scan import Scan
    from labctl.experiments.kinds.sweep import AxisSweep
    from labctl.experiments.kinds.tune import Tune

    def _typed(kind: Callable[P, Experiment[R]]) -> Callable[Concatenate["OpenBench", P], R]: ...


class OpenBench:
    """A bench that is held against other programs. Every kind of experiment is one of its methods."""

    if TYPE_CHECKING:  # These only let editors complete the arguments. The end of this file makes the methods.
        run = _typed(Scan)
        sweep = _typed(AxisSweep)
        fringes = _typed(FringeScan)
        chsh = _typed(Chsh)
        calibrate = _typed(Calibrate)
        check = _typed(Check)
        commission = _typed(Commission)
        tune = _typed(Tune)

        def experiment(self, file: str | Path, *, set: Mapping[str, Any] | None = None, **flags: Any) -> Any: ...

    def __init__(self, runner: Runner) -> None:
        self.name, self.origin = runner.setup.bench.name, runner.setup.origin
        self._runner, self._bench = runner, runner.setup.bench

    def move(
        self,
        what: str | Ket | Mapping[str, float | str] | None = None,
        position: float | str | None = None,
        *,
        state: str | Ket | None = None,
        **axes: float | str,
    ) -> dict[str, float]:
        """Move some axes together, or the bench to a projector, ``local`` or ``bell``. Return the read-backs.

        For example: ``move(pump=10, compensator=20)``, ``move("hwp_a", 45)`` or ``move("HV", state="Phi+")``.
        """
        return self._runner.commands.move(Move.asked(self._bench, what, position, state, axes))

    def targets(
        self,
        what: str | Ket | Mapping[str, float | str] | None = None,
        position: float | str | None = None,
        *,
        state: str | Ket | None = None,
        start: dict[str, float] | None = None,
    ) -> dict[str, float]:
        """Return where `move` would send the axes from ``start``, touching no device."""
        return Move.asked(self._bench, what, position, state, {}).targets(self._runner.setup, start or {})

    def home(self, *axes: str) -> dict[str, float]:
        """Home some motors, or all of them. Return their positions."""
        named = dict.fromkeys(choose("axis of this bench", axis, self._bench.axes) for axis in axes)
        motors = [role for role in named or self._bench.axes if role not in self._bench.manual]
        return self._runner.commands.home(motors)

    def positions(self) -> dict[str, float | None]:
        """Return where every axis stands. That is None for a manual part which has not been asked for yet."""
        return self._runner.commands.positions()

    @public
    def count(self, dwell: float | None = None) -> Reading:
        """Count for ``dwell`` seconds, or for one, wherever the axes stand."""
        within("The dwell", dwell, 0.001, 3600)
        return self._runner.commands.count(None if dwell is None else float(dwell))

    @public
    def wait(self, seconds: float) -> None:
        """Let the bench settle. Unlike ``time.sleep``, this can be stopped, and takes no time in a simulation."""
        within("The wait", seconds, 0, 1e7)
        self._runner.commands.wait(float(seconds))

    def record(self, row: Mapping[str, Any] | None = None, /, **values: Any) -> None:
        """Add a row to the table of your own experiment. A value named ``NAME_error`` is the error of ``NAME``."""
        if not isinstance(row, Mapping | None):
            raise InputError("record needs values by name, as in bench.record(pump=10, rate=512).")
        self._runner.commands.record({str(name): value for name, value in (row or {}).items()} | values)

    @public
    def resume(self, folder: str | Path, *, edited: bool = False, report: bool = True, progress: bool = False) -> Any:
        """Take the points that a run of this bench still lacks, and return what the run itself would have."""
        if self._runner.commands is not self._runner:
            raise InputError("The runs inside an experiment are resumed with it, so leave out this call of resume.")
        run = RunFolder(Path(folder).expanduser())
        experiment = registry.experiment_of(run)
        return self._runner.resume(run, experiment.despite_edits() if edited else experiment, report, progress)

    def stop(self) -> None:
        """From another thread, end the move, the count or the run that is under way. That call raises `Interrupted`."""
        self._runner.stop()

    @property
    def optics(self) -> Optics:
        """The bench as its file and its calibration describe it."""
        return self._runner.setup.optics

    def describe(self, positions: Mapping[str, float | None]) -> list[tuple[str, str]]:
        """Return each axis with its position and unit, as text."""
        motions = self._bench.motions
        return [(role, motion.show(positions[role])) for role, motion in motions.items() if role in positions]


_in_use = threading.local()


@contextmanager
def in_use(bench: OpenBench) -> Iterator[None]:
    """Let functions such as `labctl.run` find an open bench."""
    benches = benches_in_use()
    benches.append(bench)
    try:
        yield
    finally:
        benches.remove(bench)


def benches_in_use() -> list[OpenBench]:
    found: list[OpenBench] = vars(_in_use).setdefault("benches", [])
    return found


def runner_of(bench: OpenBench) -> Runner:
    return bench._runner


@cache
def _method(command: str) -> Callable[..., Any]:
    kind = registry.experiment_class(command)

    def method(bench: OpenBench, /, *arguments: Any, **options: Any) -> Any:
        return runner_of(bench).commands.perform(kind.called_with(*arguments, **options))

    bench = option_for("self", Any, inspect.Parameter.empty, is_positional=True)
    vars(method)["__signature__"] = signature_of([bench, *kind.public_options()])
    method.__name__, method.__qualname__, method.__doc__ = command, f"OpenBench.{command}", kind.__doc__
    return method


class _LoadedOnUse:
    """The method of a kind of experiment. A scan then need not wait for the calibration's code to load."""

    def __init__(self, command: str) -> None:
        self._command = command

    def __get__(self, bench: OpenBench | None, owner: type | None = None) -> Any:
        return _method(self._command).__get__(bench, owner)


for _command in registry.commands():
    setattr(OpenBench, _command, _LoadedOnUse(_command))
