"""What the user must know before a night goes on with a bench that they have aligned meanwhile."""

from labctl.campaign.launch import jobs_left
from labctl.campaign.leftoff import where_left
from labctl.records.campaignfolder import CampaignFolder
from labctl.views.formatting import listed
from labctl.web.controls import Controls
from labctl.web.forecast import aligned_by_hand, undone_by
from labctl.web.request import Request


def ask_before_going_on(controls: Controls, night: CampaignFolder, asked: Request) -> None:
    left = where_left(night)
    _ask_before_undoing(controls, night, asked, left.in_use)
    if not all(job.options.get("state") for job in night.queue.jobs):
        _ask_about_source(controls, asked, left.standing)


def _ask_before_undoing(controls: Controls, night: CampaignFolder, asked: Request, in_use: set[str]) -> None:
    runner, axes = controls.runner, controls.axes
    undone = {role: x for role, x in aligned_by_hand(runner, axes).items() if role in in_use}
    undone |= undone_by(runner, axes, jobs_left(night), night.path)
    question = (
        f"{runner.alignment.in_words(undone)} The night goes by the bench as it was before. "
        "To use your positions instead, Keep them once it has ended, and start a new night."
    )
    asked.check_agreed([f"undo {role}" for role in undone], question, "Go on all the same")


def _ask_about_source(controls: Controls, asked: Request, left_at: dict[str, float]) -> None:
    """A job with no state measures whatever it finds. Someone who made HH to align the fibres may have left it so."""
    bench, now, moves = controls.runner.station.bench, controls.axes.positions, []
    for role in bench.preparers:
        motion = bench.motions[role]
        # Each of the two readings may be out by the tolerance.
        if role in left_at and role in now and abs(now[role] - left_at[role]) > 2 * motion.tolerance:
            moves.append(f"{role} went from {motion.show(left_at[role])} to {motion.show(now[role])}")
    question = f"Since the night had the bench, {listed(moves)}. Shall it measure the source as it is now?"
    asked.check_agreed(moves, question, "Yes, go on")
