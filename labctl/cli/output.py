"""What commands print."""

import json
import sys
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout, suppress
from typing import Any

from labctl.errors import printable


def say(text: str, err: bool = False) -> None:
    with suppress(OSError):  # Nobody may be reading any more.
        print(printable(text), file=sys.stderr if err else sys.stdout, flush=True)


def show(as_json: bool, data: Callable[[], Any], text: Callable[[], str]) -> None:
    if not as_json:
        say(text())
    elif sys.stdout:
        with suppress(OSError):
            # In pieces, since a long plan is large. JSON escapes whatever could steer a terminal.
            sys.stdout.writelines(json.JSONEncoder().iterencode(data()))
            print(flush=True)


def keeping_output_clean(as_json: bool) -> Any:
    """With ``--json``, send what a user's experiment prints to standard error."""
    return redirect_stdout(sys.stderr) if as_json else nullcontext()
