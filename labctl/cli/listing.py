"""The command that lists runs. It stands alone, since it must start quickly."""

from pathlib import Path
from typing import Annotated

import labctl
from labctl.cli.commands import Json
from labctl.cli.output import show
from labctl.options import Flag
from labctl.workflows.listing import listing_text


def runs(
    folder: Annotated[Path, Flag("[DIR]", "A folder of runs, or a campaign's.")] = Path("runs"),
    *,
    as_json: Json = False,
) -> None:
    listed = labctl.runs(folder)
    show(as_json, lambda: {"runs": listed}, lambda: listing_text(listed))
