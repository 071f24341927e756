"""Groups of options for campaigns."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated

from labctl.flags import Bench, Calibration, Campaign, Report, Seed, Simulate, Speed
from labctl.options import Flag, Options


@dataclass(frozen=True)
class CampaignOptions(Options):
    campaign: Campaign
    _: KW_ONLY
    bench: Bench = None
    simulate: Simulate = False
    calibration: Calibration = None


@dataclass(frozen=True, kw_only=True)
class NightOptions(CampaignOptions):
    seed: Seed = None
    speed: Speed = None
    out: Annotated[str | Path | None, Flag("DIR", "Its own folder. If a campaign is there, it goes on.")] = None
    report: Report = True
    service: Annotated[bool, Flag(help="As at boot: a campaign that was stopped stays stopped.")] = False
    progress: bool = False


@dataclass(frozen=True, kw_only=True)
class ServiceOptions(CampaignOptions):
    out: Annotated[str | Path, Flag("DIR", "The campaign's folder, as for campaign run.")]
    system: Annotated[str | None, Flag("systemd|windows", "By default, this PC's.")] = None
