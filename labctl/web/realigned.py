"""What the user must know before a night goes on with a bench that they have aligned meanwhile."""

from collections.abc import Mapping

from labctl.campaign.launch import jobs_left
from labctl.records.campaignfolder import CampaignFolder
from labctl.views.formatting import listed
from labctl.web.controls import Controls
from labctl.web.forecast import undone_by
from labctl.web.request import Request


def ask_before_undoing(controls: Controls, night: CampaignFolder, asked: Request) -> None:
    if undone := undone_by(controls.runner, controls.axes, jobs_left(night), night.path):
        question = (
            f"{controls.runner.alignment.in_words(undone)} The night goes by the bench file that it began with. "
            "To use your positions instead, Keep them once it has ended, and start a new night."
        )
        asked.check_agreed(undone, question, "Go on all the same")


def ask_about_source(controls: Controls, night: CampaignFolder, asked: Request, before: Mapping[str, float]) -> None:
    """A job with no state measures whatever it finds. Someone who made HH to align the fibres may have left it so."""
    if all(job.options.get("state") for job in night.queue.jobs):
        return
    bench, now, moves = controls.runner.station.bench, controls.axes.positions, {}
    for role in bench.preparers:
        motion = bench.motions[role]
        if role in before and role in now and not motion.is_at(now[role], before[role]):
            moves[role] = f"{role} went from {motion.show(before[role])} to {motion.show(now[role])}"
    question = f"In the pause, {listed(list(moves.values()))}. Shall the night measure the source as it is now?"
    asked.check_agreed(moves, question, "Yes, go on")
