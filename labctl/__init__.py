"""Two-photon polarization tomography, from wave plates to density matrix.

The names in ``__all__``, and those of ``labctl.bench`` for drivers, are the public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from labctl.errors import DeviceError, InputError, Interrupted, LabctlError

__all__ = [
    "Comparison",
    "DeviceError",
    "InputError",
    "Interrupted",
    "LabctlError",
    "OpenBench",
    "Plan",
    "Result",
    "calibrate",
    "campaign_status",
    "chsh",
    "compare",
    "console",
    "doctor",
    "emulate",
    "export",
    "flip_handedness",
    "fringes",
    "init",
    "monitor",
    "open_bench",
    "plan",
    "plan_campaign",
    "reconstruct",
    "report",
    "resume",
    "run",
    "run_campaign",
    "self_calibrate",
    "steer_campaign",
    "sweep",
    "which_protocol",
    "write_service",
]

if TYPE_CHECKING:
    from labctl.analysis.comparison import Comparison
    from labctl.campaign.commands import campaign_status, plan_campaign, run_campaign, steer_campaign, write_service
    from labctl.records.result import Result
    from labctl.sequencer.planner import Plan
    from labctl.web.console import console
    from labctl.workflows.calibrating import calibrate, flip_handedness
    from labctl.workflows.firstday import emulate, init
    from labctl.workflows.protocolchoice import which_protocol
    from labctl.workflows.reconstruction import compare, reconstruct
    from labctl.workflows.reports import export, monitor, report
    from labctl.workflows.resuming import resume
    from labctl.workflows.routines import chsh, fringes, sweep
    from labctl.workflows.scanning import plan, run
    from labctl.workflows.selfcalibration import self_calibrate
    from labctl.workflows.tending import OpenBench, doctor, open_bench

# Loaded on first use, so that `labctl --help` does not wait for NumPy.
_HOMES = {
    "Comparison": "analysis.comparison",
    "OpenBench": "workflows.tending",
    "Plan": "sequencer.planner",
    "Result": "records.result",
    "calibrate": "workflows.calibrating",
    "campaign_status": "campaign.commands",
    "chsh": "workflows.routines",
    "compare": "workflows.reconstruction",
    "console": "web.console",
    "doctor": "workflows.tending",
    "emulate": "workflows.firstday",
    "export": "workflows.reports",
    "flip_handedness": "workflows.calibrating",
    "fringes": "workflows.routines",
    "init": "workflows.firstday",
    "monitor": "workflows.reports",
    "open_bench": "workflows.tending",
    "plan": "workflows.scanning",
    "plan_campaign": "campaign.commands",
    "reconstruct": "workflows.reconstruction",
    "report": "workflows.reports",
    "resume": "workflows.resuming",
    "run": "workflows.scanning",
    "run_campaign": "campaign.commands",
    "self_calibrate": "workflows.selfcalibration",
    "steer_campaign": "campaign.commands",
    "sweep": "workflows.routines",
    "which_protocol": "workflows.protocolchoice",
    "write_service": "campaign.commands",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("labctl.version").VERSION
    if name not in _HOMES:
        raise AttributeError(f"module 'labctl' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"labctl.{_HOMES[name]}"), name)
    return globals()[name]
