"""What a run would do, for the user to read before pressing Start. No device is touched."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from labctl.analysis.age import about_failed_check
from labctl.bench import roles
from labctl.errors import InputError
from labctl.experiments.base import Draft, Experiment
from labctl.experiments.runner import Runner
from labctl.sequencer.planner import Plan
from labctl.views.formatting import duration
from labctl.web.axes import Axes

UNCALIBRATED = "There is no calibration, so the bench is taken to be as its file says."
_MAKES_CALIBRATION = ("calibration", "commission", "tune", "check")


def forecast(runner: Runner, axes: Axes, experiment: Experiment[Any]) -> dict[str, Any]:
    draft, positions, setup = runner.draft(experiment), axes.positions, runner.setup
    plan = draft.plan(positions)
    moves = _moved_by(experiment, plan, setup.bench.axes)
    homes = [role for role in moves if role in axes.unhomed]
    warnings = [text.removeprefix("Warning: ") for text in draft.remarks] + plan.warnings
    if experiment.kind() not in _MAKES_CALIBRATION:
        if not (setup.calibration and setup.calibration.parts):
            warnings.append(UNCALIBRATED)
        elif failed := about_failed_check(setup.calibration):
            warnings.append(failed)
    if undone := runner.alignment.undone_by([step.positions for step in plan.steps], positions):
        warnings.append(runner.alignment.in_words(undone))
    length = f"About {duration(plan.total_s)}" if plan.is_outline else f"{duration(plan.total_s)}"
    if plan.time_limit_s:
        length = f"From {duration(plan.total_s)} to {duration(plan.time_limit_s)}"
    return {
        "seconds": plan.total_s,
        "duration": length + (", and the homing" if homes else "") if plan.steps else "Not known",
        "settings": None if plan.is_outline else len(plan.steps),
        "moves": moves,
        "homes": homes,
        "warnings": list(dict.fromkeys(warnings)),
    }


def _moved_by(experiment: Experiment[Any], plan: Plan, among: Iterable[str]) -> list[str]:
    # Only a user's function itself knows what it will move, and commissioning tries every motor.
    moves_any = not plan.steps or experiment.kind() == "commission"
    return [role for role in among if role in plan.axes or moves_any]


def homed_by(draft: Draft, axes: Axes) -> list[str]:
    if not (unhomed := axes.unhomed):  # Planning can be slow.
        return []
    return _moved_by(draft.experiment, draft.plan(axes.positions), unhomed)


def aligned_by_hand(runner: Runner, axes: Axes) -> dict[str, float]:
    """Return what the user has set, apart from the analysers, which every run moves."""
    return {role: x for role, x in runner.alignment.by_hand(axes.positions).items() if role not in roles.PROJECTING}


def undone_by(
    runner: Runner, axes: Axes, experiments: Iterable[Experiment[Any]], beside: Path | None = None
) -> dict[str, float]:
    """Return the settings of the source and the delay, made by hand, that a night's jobs would move away from."""
    by_hand, undone = aligned_by_hand(runner, axes), dict[str, float]()
    for experiment in experiments if by_hand else ():
        with suppress(InputError):  # The night's own plan says what is wrong with a job.
            steps = runner.draft(experiment, beside).plan(axes.positions).steps
            undone |= runner.alignment.undone_by([step.positions for step in steps], by_hand)
    return undone
