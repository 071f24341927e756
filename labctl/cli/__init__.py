"""The command line. Commands import what they need when they run, so that ``--help`` is quick."""

from labctl.cli import acquire, analyse, bench, campaign
from labctl.cli.app import app, main

__all__ = ["main"]

for _command in (
    *(acquire.run, acquire.plan, acquire.resume, acquire.which_protocol, acquire.calibrate, acquire.flip_handedness),
    *(analyse.reconstruct, analyse.compare, analyse.self_calibrate, analyse.report, analyse.export, analyse.monitor),
    *(bench.init, bench.doctor, bench.home, bench.move, bench.count, bench.emulate),
):
    app.command(context_settings={"ignore_unknown_options": _command is bench.move})(_command)  # for negative positions
app.add_typer(campaign.app, name="campaign")
