"""The command line. Commands import what they need when they run, so that ``--help`` is quick."""

from labctl.cli import acquire, analyse, bench, campaign
from labctl.cli.app import app, main
from labctl.cli.commands import add

__all__ = ["main"]

for _command in (
    *(acquire.resume, acquire.plan, acquire.which_protocol, acquire.flip_handedness, acquire.console, analyse.runs),
    *(analyse.reconstruct, analyse.compare, analyse.self_calibrate, analyse.report, analyse.export, analyse.monitor),
    *(bench.init, bench.doctor, bench.home, bench.move, bench.count, bench.emulate),
):
    add(app, _command, takes_negatives=_command is bench.move)
app.add_typer(campaign.app, name="campaign")
