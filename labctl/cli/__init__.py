"""The command line. Commands import what they need when they run, so that ``--help`` is quick."""

from labctl.cli import acquire, analyse, bench, campaign, routines
from labctl.cli.app import app, main

__all__ = ["main"]

for _command in (
    *(acquire.run, acquire.plan, acquire.resume, acquire.which_protocol, acquire.calibrate, acquire.flip_handedness),
    *(routines.console, routines.sweep, routines.fringes, routines.chsh),
    *(analyse.reconstruct, analyse.compare, analyse.self_calibrate, analyse.report, analyse.export, analyse.monitor),
    *(bench.init, bench.doctor, bench.home, bench.move, bench.count, bench.emulate),
):
    # These two take negative positions.
    app.command(context_settings={"ignore_unknown_options": _command in (bench.move, routines.sweep)})(_command)
app.add_typer(campaign.app, name="campaign")
