"""Commands around taking data. Those of the experiments themselves are made in `labctl.cli.experiments`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import labctl
from labctl import flags
from labctl.cli.commands import Folder, Json
from labctl.cli.experiments import show_outcome
from labctl.cli.output import keeping_output_clean, say, show
from labctl.flags.bench import ConsoleOptions
from labctl.flags.planning import AdviceOptions, PlanOptions
from labctl.options import Flag


def plan(options: PlanOptions, *, as_json: Json = False) -> None:
    from labctl.views.terminal import plan_text

    made = labctl.plan(**vars(options))
    show(as_json, made.to_json, lambda: plan_text(made))


def resume(
    folder: Folder,
    *,
    bench: Annotated[str | None, Flag("B", "The bench file, if it has moved.")] = None,
    edited: Annotated[bool, Flag(help="Go on with your own experiment although its file has changed.")] = False,
    trace: flags.Trace = None,
    report: flags.Report = True,
    as_json: Json = False,
) -> None:
    from labctl.records.runfolder import RunFolder

    with keeping_output_clean(as_json):
        result = labctl.resume(folder, bench=bench, edited=edited, trace=trace, report=report, progress=True)
    show_outcome(RunFolder(folder.expanduser()).manifest.kind, result, as_json)


def flip_handedness(
    calibration: Annotated[Path, Flag("FILE", "A calibration file, which is rewritten.")],
    *,
    arm: Annotated[str, Flag("both|a|b", "One arm, where the counts could not link the two.")] = "both",
) -> None:
    labctl.flip_handedness(calibration, arm=arm)
    say(f"L and R are swapped in {calibration}. For an old run, use: labctl reconstruct DIR --calibration FILE")


def which_protocol(options: AdviceOptions, *, as_json: Json = False) -> None:
    from labctl.views.terminal import advice_text

    advice = labctl.which_protocol(**vars(options))
    show(as_json, lambda: advice, lambda: advice_text(advice))


def console(options: ConsoleOptions) -> None:
    labctl.console(**vars(replace(options, say=say)))
    raise KeyboardInterrupt  # The server ends only on Ctrl-C, which it swallows.
