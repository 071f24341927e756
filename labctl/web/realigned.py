"""What the user must know before a night or a run goes on with a bench that they have aligned meanwhile."""

from labctl.campaign.launch import jobs_left
from labctl.campaign.leftoff import LeftOff, left_by_stopped, where_left
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.runfolder import RunFolder
from labctl.views.formatting import listed
from labctl.web.controls import Controls
from labctl.web.forecast import undone_by
from labctl.web.request import Request


def ask_before_going_on(controls: Controls, night: CampaignFolder, asked: Request, at_launch: dict[str, float]) -> None:
    left, to_come = where_left(night), jobs_left(night, begun_too=False)
    if not left.positions:  # It has not begun its first job.
        left = LeftOff(at_launch)
    will_move = left.will_set_again.union(undone_by(controls.runner, controls.axes, to_come, night.path))
    _ask_before_undoing(controls, asked, left, will_move, "night")
    if not all(job.options.get("state") for job in night.queue.jobs):
        _ask_about_source(controls, asked, left)


def ask_before_resuming(controls: Controls, run: RunFolder, asked: Request) -> None:
    left = left_by_stopped(run)
    _ask_before_undoing(controls, asked, left, left.will_set_again, "run")


def _not_as_left(controls: Controls, left: LeftOff) -> dict[str, float]:
    motions, alignment = controls.runner.station.bench.motions, controls.runner.alignment
    return {
        role: x
        for role, x in controls.axes.positions.items()
        if not left.explains(role, x, motions[role], alignment.was_set(role, x))
    }


def _ask_before_undoing(controls: Controls, asked: Request, left: LeftOff, will_move: set[str], what: str) -> None:
    undone = {role: x for role, x in _not_as_left(controls, left).items() if role in will_move}
    question = (
        f"{controls.runner.alignment.in_words(undone)} The {what} goes by the bench as it was before. "
        f"To use your alignment, start a new {what} instead, once you have pressed Keep or tuned again."
    )
    asked.check_agreed([f"undo {role}" for role in undone], question, "Go on all the same")


def _ask_about_source(controls: Controls, asked: Request, left: LeftOff) -> None:
    """A job with no state measures whatever it finds. Someone who made HH to align the fibres may have left it so."""
    bench, moved, changes = controls.runner.station.bench, _not_as_left(controls, left), []
    for role in bench.preparers:
        if role in moved and role in left.positions and role not in left.will_set_again:
            show = bench.motions[role].show
            changes.append(f"{role} went from {show(left.positions[role])} to {show(moved[role])}")
    question = f"Since the night had the bench, {listed(changes)}. Shall it measure the source as it is now?"
    asked.check_agreed(changes, question, "Yes, go on")
