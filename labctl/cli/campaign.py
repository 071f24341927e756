"""The campaign commands."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import labctl
from labctl.cli import options as o
from labctl.cli.app import say, show

app = Typer(help="Run and steer overnight campaigns.", no_args_is_help=True, rich_markup_mode=None)

Campaign = Annotated[str, Argument(metavar="CAMPAIGN", help="A YAML file, or paper.")]


@app.command()
def plan(
    campaign: Campaign,
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    calibration: o.Calibration = None,
    as_json: o.Json = False,
) -> None:
    """Check every job, and show the night's timeline."""
    from labctl.records.keyed import plain
    from labctl.views.terminal import timeline_text

    made = labctl.plan_campaign(campaign, bench=bench, simulate=simulate, calibration=calibration)
    show(as_json, lambda: plain(made), lambda: timeline_text(made))


@app.command()
def run(
    campaign: Campaign,
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    seed: o.Seed = None,
    speed: o.Speed = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Its own folder. If a campaign is there, it goes on.")
    ] = None,
    calibration: o.Calibration = None,
    report: Annotated[bool, Option(help="Draw each run's report.html.")] = True,
    service: Annotated[
        bool, Option("--service", help="As at boot: a campaign that was stopped stays stopped.")
    ] = False,
    as_json: o.Json = False,
) -> None:
    """Run a campaign, or go on with one."""
    from labctl.views.formatting import heading, paragraphs
    from labctl.views.terminal import runs_text

    night = labctl.run_campaign(
        campaign,
        bench=bench,
        simulate=simulate,
        seed=seed,
        speed=speed,
        out=out,
        calibration=calibration,
        report=report,
        service=service,
        progress=True,
    )
    title = heading(f"{night.name}: {night.tally}", night.origin)
    show(
        as_json,
        lambda: night,
        lambda: paragraphs(title, runs_text(night.runs, night.repeats), f"Summary: {night.summary}"),
    )
    # A service that reported failure would only be started again.
    if not service and any(each.status == "failed" for each in night.runs):
        raise Exit(1)


@app.command()
def status(folder: o.Folder, as_json: o.Json = False) -> None:
    """Say how far a campaign has got."""
    from labctl.views.terminal import status_text

    state = labctl.campaign_status(folder)
    show(as_json, lambda: state, lambda: status_text(state))


@app.command()
def pause(folder: o.Folder) -> None:
    """Pause after the current point, and free the bench."""
    _ask(folder, "pause", "It pauses after the current point.")


@app.command("continue")
def go_on(folder: o.Folder) -> None:
    """End a pause."""
    _ask(folder, "continue", "It goes on.")


@app.command()
def stop(folder: o.Folder) -> None:
    """Stop after the current point, and park the bench."""
    _ask(folder, "stop", "It stops after the current point.")


@app.command()
def service(
    campaign: Campaign,
    out: Annotated[Path, Option(metavar="DIR", help="The campaign's folder, as for campaign run.")],
    bench: o.Bench = None,
    simulate: o.Simulate = False,
    calibration: o.Calibration = None,
    system: Annotated[str | None, Option(metavar="systemd|windows", help="By default, this PC's.")] = None,
) -> None:
    """Write a file that resumes a campaign at boot."""
    path, steps = labctl.write_service(
        campaign, out=out, bench=bench, simulate=simulate, calibration=calibration, system=system
    )
    say(f"Wrote {path}. Install it with:\n{steps}")


def _ask(folder: Path, request: str, effect: str) -> None:
    if labctl.steer_campaign(folder, request):
        say(effect)
    else:
        outcome = "Nothing was paused:" if request == "pause" else "Noted, but"
        say(f"{outcome} the campaign is not running. See: labctl campaign run")
