"""The program: its list of commands, and how a failure becomes a message and an exit status."""

import codecs
import io
import json
import os
import sys
import unicodedata
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

import labctl
from labctl.cli.output import say
from labctl.cli.registry import command_named, summaries
from labctl.errors import InputError, LabctlError

DEBUG = "LABCTL_DEBUG"


class _Commands(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        """Load a command only once it is given. Until then a stand-in holds its place in the help."""
        name, command, rest = super().resolve_command(ctx, args)
        return name, command and command_named(str(name)), rest

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            _fail(ctx, str(stop) or "Stopped.", 130)
        except LabctlError as error:
            _fail(ctx, f"Error: {error}", 2 if isinstance(error, InputError) else 1)


app = typer.Typer(
    cls=_Commands, add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)

for _name, _summary in summaries().items():
    app.command(_name, help=_summary)(lambda: None)


def _version(asked: bool) -> None:
    if asked:
        say(f"labctl {labctl.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Two-photon polarization tomography, from wave plates to density matrix. Try: labctl run optimal --simulate"""


def main() -> None:
    codecs.register_error("labctl", _nearest_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="labctl")
    try:
        app(prog_name="labctl")
    except Exception as error:
        if os.environ.get(DEBUG):
            raise
        cause = (
            str(error) if isinstance(error, OSError) else f"{error!r}. This is a bug; set {DEBUG}=1 for a traceback."
        )
        say(f"Error: {cause}", err=True)
        sys.exit(1)
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            try:
                stream.flush()
            except (OSError, ValueError):  # Python would try again at exit, and change the exit status.
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _fail(context: Any, message: str, status: int) -> NoReturn:
    say(message, err=True)
    if context.meta.get("json"):
        say(json.dumps({"error": message.removeprefix("Error: ")}))
    raise typer.Exit(status)


def _nearest_ascii(error: UnicodeError) -> tuple[str, int]:
    """Spell out what a console's code page lacks."""
    assert isinstance(error, UnicodeEncodeError)
    known = {"±": "+/-", "°": " deg", "−": "-", "Φ": "Phi", "Ψ": "Psi", "σ": "sigma"}
    letters = error.object[error.start : error.end]
    plain = (
        known.get(c) or unicodedata.normalize("NFKD", c).encode("ascii", "ignore").decode() or "?" for c in letters
    )
    return "".join(plain), error.end
