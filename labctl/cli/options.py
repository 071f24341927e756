"""Arguments and flags that mean the same in every command."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option


def _remember_json(context: Context, asked: bool) -> bool:
    context.meta["json"] = asked
    return asked


SequenceName = Annotated[
    str,
    Argument(
        metavar="SEQUENCE", help="A YAML file, or optimal, mub, standard, pauli, jkmw, all, steady, precise or linear."
    ),
]
Source = Annotated[str, Argument(metavar="SOURCE", help="A run folder, a count file, or paper:1 to paper:17.")]
Folder = Annotated[Path, Argument(metavar="DIR")]

Bench = Annotated[
    str | None, Option(metavar="B", help="A bench file, or a bundled name. Simulations default to ideal.")
]
Simulate = Annotated[bool, Option("--simulate", help="Swap every device for its twin.")]
State = Annotated[str | None, Option(metavar="S", help="The state to measure, such as Phi+, psi4 or DL+iAR.")]
Dwell = Annotated[float | None, Option(metavar="SECONDS", help="Count this long at every projector.")]
Order = Annotated[str | None, Option(metavar="shortest|listed|random", help="The order of the projectors.")]
Separate = Annotated[bool, Option("--separate", help="Take each of several protocols on its own, sharing no data.")]
Calibration = Annotated[
    str | None, Option(metavar="FILE", help="Use this calibration in place of the bench's, or none.")
]
Method = Annotated[str, Option(metavar="linear|mle", help="Linear inversion, or maximum likelihood.")]
Seed = Annotated[int | None, Option(metavar="N", help="Make the random numbers repeat.")]
Mix = Annotated[float, Option(metavar="P", help="Add this fraction of white noise to the simulated source.")]
Speed = Annotated[float | None, Option(metavar="X", help="Pace the simulation at X times real time.")]
Note = Annotated[str | None, Option(metavar="TEXT", help="Record this, such as the sample and the pump's power.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The run's own folder. By default the next in runs.")]
Trace = Annotated[Path | None, Option(metavar="FILE", help="Append every byte to and from the devices to this file.")]
Report = Annotated[bool, Option(help="Draw report.html at the end.")]
Json = Annotated[bool, Option("--json", callback=_remember_json, help="Print one JSON object and nothing else.")]

Protocol = Annotated[str | None, Option(metavar="P", help="Use only this protocol's rows.")]
Target = Annotated[
    str | None, Option(metavar="S", help="The state for the fidelity: a name, a run's folder or an exported matrix.")
]
RightCircular = Annotated[str, Option(metavar="H-iV|H+iV", help="What R means in the file.")]
BellRatio = Annotated[str | None, Option(metavar="N|fit", help="How much faster Bell rows count than local rows.")]
Newer = Annotated[
    str | None, Option(metavar="FILE", help="A self-calibration or, for a run, a calibration in place of its own.")
]
Resamples = Annotated[int, Option(metavar="N", help="Bootstrap resamples. 0 skips the error bars.")]
FixedSeed = Annotated[int, Option(metavar="N", help="The seed of the random numbers.")]


Column = Annotated[
    list[str] | None, Option(metavar="ROLE=NAME", help="Say what a column is, by its heading or its number from 1.")
]
Labels = Annotated[str | None, Option(metavar="ORDER", help="Name unlabelled counts: HVDARL, or HV,DA,RL.")]
WindowNs = Annotated[
    float | None, Option(metavar="N", help="The full width of the window, for accidentals from singles.")
]
Averaged = Annotated[
    float | None, Option(metavar="N", help="Each value is the mean of N gates, or a rate over N seconds.")
]
By = Annotated[str | None, Option(metavar="COLUMN", help="Give a result for each of its values; or block, or none.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet, variable or key that holds the counts.")]
AnglesBench = Annotated[
    str | None, Option(metavar="B", help="Take a table's angles as this bench's mounts' positions.")
]
