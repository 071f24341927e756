"""What a run would do, for the user to read before pressing Start. No device is touched."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from labctl.analysis.age import about_failed_check
from labctl.bench import roles
from labctl.errors import InputError
from labctl.experiments.base import Draft, Experiment
from labctl.experiments.kinds.experiment import UserExperiment
from labctl.experiments.runner import Runner
from labctl.sequencer.planner import Plan
from labctl.tomography import states
from labctl.tomography.operators import Array
from labctl.views.formatting import brief, duration
from labctl.web.axes import Axes

UNCALIBRATED = "There is no calibration, so the bench is taken to be as its file says."
_MUCH_LESS_ENTANGLED = 0.5  # in concurrence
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
    warnings += about_the_pump(runner, axes, draft, plan)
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


def about_the_pump(runner: Runner, axes: Axes, draft: Draft, plan: Plan) -> list[str]:
    """Warn of a source that was left near HH, by someone who aligned with it or by a check that was stopped.

    Only the entanglement is compared, since no plate or fibre can change that.
    """
    setup, at = runner.setup, {"compensator": 0.0} | axes.positions
    wanted = draft.target or setup.bench.layout.source_state
    if not wanted or "pump" not in at or "pump" in _moved_by(draft.experiment, plan, at):
        return []
    if _concurrence(setup.optics.source_ket(at)) > _concurrence(states.parse(wanted)) - _MUCH_LESS_ENTANGLED:
        return []
    return [
        f"The pump stands at {setup.bench.motions['pump'].show(at['pump'])}, where the source is far less entangled "
        f"than {brief(wanted, 24)}. Unless you mean that, move it in Align, or give a State."
    ]


def _concurrence(ket: Array) -> float:
    """C = 2 |ad − bc| for a HH + b HV + c VH + d VV."""
    return float(2 * abs(ket[0] * ket[3] - ket[1] * ket[2]))


def _moved_by(experiment: Experiment[Any], plan: Plan, among: Iterable[str]) -> list[str]:
    # Only a user's function itself knows what it will move, and commissioning tries every motor.
    moves_any = not plan.steps or experiment.kind() == "commission"
    return [role for role in among if role in plan.axes or moves_any]


def homed_by(draft: Draft, axes: Axes) -> list[str]:
    # A user's function may home by name, and nothing asks then.
    unhomed = axes.maybe_unhomed if isinstance(draft.experiment, UserExperiment) else axes.unhomed
    if not unhomed:  # Planning can be slow.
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
