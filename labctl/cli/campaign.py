"""The campaign commands."""

from dataclasses import replace
from pathlib import Path

from typer import Exit, Typer

import labctl
from labctl.cli.commands import Folder, Json, add
from labctl.cli.output import keeping_output_clean, say, show
from labctl.flags.campaign import CampaignOptions, NightOptions, ServiceOptions

campaign = Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None)


def plan(options: CampaignOptions, *, as_json: Json = False) -> None:
    """Check every job, and show the night's timeline."""
    from labctl.views.terminal import timeline_text

    made = labctl.plan_campaign(**vars(options))
    show(as_json, made.to_json, lambda: timeline_text(made))


def run(options: NightOptions, *, as_json: Json = False) -> None:
    """Run a campaign, or go on with one."""
    from labctl.views.formatting import heading, paragraphs
    from labctl.views.terminal import runs_text

    with keeping_output_clean(as_json):
        night = labctl.run_campaign(**vars(replace(options, progress=True)))
    title = heading(f"{night.name}: {night.tally}", night.origin)
    show(
        as_json,
        lambda: night,
        lambda: paragraphs(title, runs_text(night.runs, night.repeats, night.tunings), f"Summary: {night.summary}"),
    )
    # A service that reported failure would only be started again.
    if not options.service and any(each.status == "failed" for each in night.runs):
        raise Exit(1)


def status(folder: Folder, *, as_json: Json = False) -> None:
    """Say how far a campaign has got."""
    from labctl.views.terminal import status_text

    state = labctl.campaign_status(folder)
    show(as_json, lambda: state, lambda: status_text(state))


def pause(folder: Folder) -> None:
    """Pause after the current point, and free the bench."""
    _ask(folder, "pause", "It pauses after the current point.")


def go_on(folder: Folder) -> None:
    """End a pause."""
    _ask(folder, "continue", "It goes on.")


def stop(folder: Folder) -> None:
    """Stop at once, and park the bench."""
    _ask(folder, "stop", "It stops at once. A point that was being counted is taken again on resuming.")


def service(options: ServiceOptions) -> None:
    """Write a file that resumes a campaign at boot."""
    path, steps = labctl.write_service(**vars(options))
    say(f"Wrote {path}. Install it with:\n{steps}")


def _ask(folder: Path, request: str, effect: str) -> None:
    if labctl.steer_campaign(folder, request):
        say(effect)
    else:
        outcome = "Nothing was paused:" if request == "pause" else "Noted, but"
        say(f"{outcome} the campaign is not running. See: labctl campaign run")


for _command in (plan, run, status, pause, go_on, stop, service):
    add(campaign, _command, "continue" if _command is go_on else _command.__name__, _command.__doc__)
