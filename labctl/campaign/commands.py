"""Planning, running and steering a campaign."""

import os
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from labctl.arguments import public
from labctl.campaign import launch, planning, schedule, summary
from labctl.campaign.service import NAME, SYSTEMS, ServiceLog, service_file
from labctl.errors import InputError, choose
from labctl.files.durable import write_file
from labctl.live.state import Live
from labctl.records.answers import CampaignPlan, CampaignResult
from labctl.records.campaignfolder import CampaignFolder
from labctl.sequencer.engine import Observer, Observers
from labctl.workflows import acquiring, setup


@public
def plan_campaign(
    campaign: str | Path,
    *,
    bench: str | Path | None = None,
    simulate: bool = False,
    calibration: str | Path | None = None,
) -> CampaignPlan:
    """Check every job of a campaign without touching a device, and lay out its timeline in local time."""
    simulated = setup.simulation(simulate, 0, None)
    checked = planning.check(campaign, bench, calibration, simulated, datetime.now(UTC), is_plan=True)
    queue, zone = checked.queue, schedule.zone_of(checked.settings)
    slots = [replace(slot, start=slot.start.astimezone(zone)) for slot in planning.timeline(checked)]
    stop = queue.rounds[-1].stop
    return CampaignPlan(
        name=queue.name,
        bench=queue.bench,
        fits=all(slot.fits for slot in slots),
        stop_by=stop and stop.astimezone(zone),
        timeline=slots,
        warnings=checked.warnings,
    )


@public
def run_campaign(
    campaign: str | Path,
    *,
    bench: str | Path | None = None,
    simulate: bool = False,
    seed: int | None = None,
    speed: float | None = None,
    out: str | Path | None = None,
    calibration: str | Path | None = None,
    report: bool = True,
    service: bool = False,
    progress: bool = False,
) -> CampaignResult:
    """Run a campaign, or go on with the one in ``out``."""
    log = ServiceLog(Path(out)) if service and out else Observer()
    with acquiring.watching(progress, attended=False) as observer:
        try:
            folder = launch.launch(
                campaign,
                bench=bench,
                simulate=simulate,
                seed=seed,
                speed=speed,
                out=out,
                calibration=calibration,
                service=service,
                report=report,
                observer=Observers(observer, log),
            )
        except Exception as failure:
            log.say(f"Error: {failure}")
            raise
    logbook = folder.logbook()
    runs = summary.outcomes(folder, logbook)
    return CampaignResult(
        name=folder.queue.name,
        tally=summary.tally(runs, logbook),
        runs=runs,
        repeats=summary.repeats(runs),
        origin=folder.queue.origin,
        summary=str(folder.path / "summary.html"),
    )


@public
def campaign_status(folder: str | Path) -> dict[str, Any]:
    """Return how far a campaign has got, as ``labctl campaign status --json`` prints it."""
    return {
        key: value for key, value in Live(Path(folder)).state().items() if key not in ("rates", "matrix", "routine")
    }


@public
def steer_campaign(folder: str | Path, request: str) -> bool:
    """Ask a campaign to ``pause``, ``continue`` or ``stop``. Tell whether it is running, and so will hear."""
    request, campaign = choose("request", request, ["pause", "continue", "stop"]), CampaignFolder(Path(folder))
    if campaign.queue and campaign.logbook().finished:
        raise InputError(f"The campaign in {folder} has finished.")
    is_active = campaign.is_active
    if is_active or request != "pause":  # A stop is kept, so that a service does not start the campaign again.
        campaign.ask("" if request == "continue" else request)
    return is_active


@public
def write_service(
    campaign: str | Path,
    *,
    out: str | Path,
    bench: str | Path | None = None,
    simulate: bool = False,
    calibration: str | Path | None = None,
    system: str | None = None,
) -> tuple[Path, str]:
    """Write a file that resumes a campaign at boot. Return it, and the commands that install it."""
    folder = Path(out)
    system = choose("system", system or ("windows" if os.name == "nt" else "systemd"), SYSTEMS)
    if not CampaignFolder(folder).exists:
        planning.check(campaign, bench, calibration, setup.simulation(simulate, 0, None), datetime.now(UTC))

    def absolute(name: str | Path) -> str:
        return str(Path(name).resolve() if Path(name).is_file() else name)

    flags = [f"--{flag}={absolute(value)}" for flag, value in (("bench", bench), ("calibration", calibration)) if value]
    flags += ["--simulate"] if simulate else []
    arguments = ["campaign", "run", absolute(campaign), f"--out={folder.resolve()}", *flags, "--service"]
    path = folder / f"{NAME}.{'xml' if system == 'windows' else 'service'}"
    content, steps = service_file(system, arguments, path)
    write_file(path, content)
    return path, steps
