"""What a run would do, for the user to read before pressing Start. No device is touched."""

from typing import Any

from labctl.analysis.age import about_failed_check
from labctl.experiments.base import Experiment
from labctl.experiments.runner import Runner
from labctl.views.formatting import duration
from labctl.web.axes import Axes
from labctl.web.worker import homing_question

_MAKES_CALIBRATION = ("calibration", "commission", "tune", "check")


def forecast(runner: Runner, axes: Axes, experiment: Experiment[Any]) -> dict[str, Any]:
    draft, positions, setup = runner.draft(experiment), axes.positions, runner.setup
    plan, kind = draft.plan(positions), experiment.kind()
    warnings = [text.removeprefix("Warning: ") for text in draft.remarks] + plan.warnings
    if kind not in _MAKES_CALIBRATION:
        if not (setup.calibration and setup.calibration.parts):
            warnings.append("There is no calibration, so the bench is taken to be as its file says.")
        elif failed := about_failed_check(setup.calibration):
            warnings.append(failed)
    if undone := runner.alignment.undone_by([step.positions for step in plan.steps], positions):
        warnings.append(runner.alignment.in_words(undone))
    # Only a user's function itself knows what it will move, and commissioning tries every motor.
    moves = [role for role in setup.bench.axes if role in plan.axes or not plan.steps or kind == "commission"]
    homes = [role for role in moves if role in axes.unhomed]
    length = f"About {duration(plan.total_s)}" if plan.is_outline else f"{duration(plan.total_s)}"
    if plan.time_limit_s:
        length = f"From {duration(plan.total_s)} to {duration(plan.time_limit_s)}"
    return {
        "seconds": plan.total_s,
        "duration": length + (", and the homing" if homes else "") if plan.steps else "Not known",
        "settings": None if plan.is_outline else len(plan.steps),
        "moves": moves,
        "homes": homes,
        "question": homing_question(homes) if homes and not draft.question else None,
        "warnings": list(dict.fromkeys(warnings)),
    }
