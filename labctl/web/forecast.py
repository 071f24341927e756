"""What a run would do, for the user to read before pressing Start. No device is touched."""

from collections.abc import Iterable, Sequence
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
    warnings += about_source(runner, axes, [draft])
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


def about_source(runner: Runner, axes: Axes, drafts: Sequence[Draft]) -> list[str]:
    """Warn if jobs that measure the source as they find it may not find it as the user thinks."""
    warnings = _about_lost_entanglement(runner, axes, drafts)
    if (left := axes.source_left.warning(axes.positions)) and not all(draft.state for draft in drafts):
        warnings.insert(0, left)
    return warnings


def _about_lost_entanglement(runner: Runner, axes: Axes, drafts: Sequence[Draft]) -> list[str]:
    """Warn of a source that was left near HH, by someone who aligned with it or by a check that was stopped.

    Only the entanglement is compared, since no phase, plate or fibre can change that.
    """
    setup, positions = runner.setup, axes.positions
    if "pump" not in positions:
        return []
    made = _concurrence(setup.optics.source_ket({"pump": positions["pump"], "compensator": 0.0}))

    def sets_pump(draft: Draft) -> bool:
        return bool(_moved_by(draft.experiment, draft.plan(positions), ["pump"]))

    lacking = []
    for draft in drafts:
        if draft.experiment.kind() == "tune" and sets_pump(draft):  # The later jobs find what it leaves.
            break
        wanted = draft.target or setup.bench.layout.source_state
        if wanted and made < _concurrence(states.parse(wanted)) - _MUCH_LESS_ENTANGLED and not sets_pump(draft):
            lacking.append(wanted)
    # If another kind of job plans to move the pump, a night prepares a state for every job.
    # A user's function has no plan, so it never causes that, although it may move the pump for itself.
    others = [draft for draft in drafts if draft.experiment.kind() != "tune"]
    if not lacking or any("pump" in draft.plan(positions).axes for draft in others):
        return []
    return [
        f"The pump stands at {setup.bench.motions['pump'].show(positions['pump'])}, where the source is far less "
        f"entangled than {brief(lacking[0], 24)}. Unless you mean that, move it in Align, or give a State."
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


def undone_by(
    runner: Runner, axes: Axes, experiments: Iterable[Experiment[Any]], beside: Path | None = None
) -> dict[str, float]:
    """Return the settings of the source and the delay, made by hand, that a night's jobs would move away from."""
    positions, undone = axes.positions, dict[str, float]()
    by_hand = {role: x for role, x in runner.alignment.by_hand(positions).items() if role not in roles.PROJECTING}
    for experiment in experiments if by_hand else ():
        with suppress(InputError):  # The night's own plan says what is wrong with a job.
            steps = runner.draft(experiment, beside).plan(positions).steps
            undone |= runner.alignment.undone_by([step.positions for step in steps], by_hand)
    return undone
