"""Planning, running and steering a campaign."""

import os
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from labctl.bench.benchfile import load_bench
from labctl.campaign import launch, planning, schedule, summary
from labctl.campaign.service import NAME, SYSTEMS, ServiceLog, service_file
from labctl.errors import InputError, choose
from labctl.experiments.attendant import shown
from labctl.experiments.setup import choose_bench, simulation
from labctl.files.durable import write_file
from labctl.flags.campaign import CampaignOptions, NightOptions, ServiceOptions
from labctl.live.state import Live
from labctl.options import public, takes
from labctl.records.answers import CampaignPlan, CampaignResult
from labctl.records.campaignfolder import CampaignFolder
from labctl.sequencer.engine import Observer, Observers

_ONLY_FOR_PAGES = ("rates", "matrix", "routine", "counted", "figures")


@takes(CampaignOptions)
def plan_campaign(options: CampaignOptions) -> CampaignPlan:
    """Check every job of a campaign without touching a device, and lay out its timeline in local time."""
    return plan_at(options, datetime.now(UTC))


def plan_at(options: CampaignOptions, now: datetime) -> CampaignPlan:
    checked = planning.check(options, simulation(options.simulate, 0), now, is_plan=True)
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


@takes(NightOptions)
def run_campaign(options: NightOptions) -> CampaignResult:
    """Run a campaign, or go on with the one in ``out``."""
    log = ServiceLog(Path(options.out)) if options.service and options.out else Observer()
    with shown(options.progress) as observer:
        try:
            folder = launch.launch(options, Observers(observer or Observer(), log))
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
        tunings=summary.tunings(logbook),
        origin=folder.queue.origin,
        summary=str(folder.path / "summary.html"),
    )


@public
def campaign_status(folder: str | Path) -> dict[str, Any]:
    """Return how far a campaign has got, as ``labctl campaign status --json`` prints it."""
    return {key: value for key, value in Live(Path(folder)).state().items() if key not in _ONLY_FOR_PAGES}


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


@takes(ServiceOptions)
def write_service(options: ServiceOptions) -> tuple[Path, str]:
    """Write a file that resumes a campaign at boot. Return it, and the commands that install it."""
    folder = Path(options.out)
    system = choose("system", options.system or ("windows" if os.name == "nt" else "systemd"), SYSTEMS)
    if CampaignFolder(folder).exists:
        bench = load_bench(folder / "bench.yaml", copy_of=CampaignFolder(folder).queue.bench_path).bench
    else:
        checked = planning.check(options, simulation(options.simulate, 0), datetime.now(UTC), is_plan=True)
        setup = checked.setup  # A plan may borrow any bench and calibration, and the service may not.
        bench = choose_bench(options.bench or (checked.settings.bench and setup.file.file.path), options.simulate).bench
        if setup.calibration:
            setup.calibration.check(setup.bench, setup.origin)

    def absolute(name: str | Path) -> str:
        return str(Path(name).resolve() if Path(name).is_file() else name)

    files = {"bench": options.bench, "calibration": options.calibration}
    flags = [f"--{flag}={absolute(value)}" for flag, value in files.items() if value]
    flags += ["--simulate"] if options.simulate else []
    arguments = ["campaign", "run", absolute(options.campaign), f"--out={folder.resolve()}", *flags, "--service"]
    path = folder / f"{NAME}.{'xml' if system == 'windows' else 'service'}"
    needs_desktop = not options.simulate and any(driver.needs_desktop for driver in bench.drivers.values())
    content, steps = service_file(system, arguments, path, needs_desktop)
    write_file(path, content)
    return path, steps
