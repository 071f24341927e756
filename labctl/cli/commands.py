"""Making commands out of options that are declared elsewhere."""

import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from labctl.options import Flag, Option, Options, options_of, public

Json: TypeAlias = Annotated[bool, Flag(help="Print one JSON object and nothing else.")]
Folder: TypeAlias = Annotated[Path, Flag("DIR", "The folder of the run or the campaign.")]


def add(
    app: typer.Typer, function: Callable[..., None], name: str, summary: str | None, takes_negatives: bool = False
) -> None:
    """Make a function a command. Its arguments are flags, and a first one that is a group stands for all of its own."""
    own = dict(options_of(function))
    first = next(iter(own.values()))
    if not (isinstance(first.hint, type) and issubclass(first.hint, Options)):
        command = with_flags(public(function), own.values())
    else:
        group, grouped = own.pop(first.name).hint, options_of(first.hint)

        def grouping(**values: Any) -> None:
            function(group(**{name: values.pop(name) for name in grouped if name in values}), **values)

        command = with_flags(grouping, [*(each for name, each in grouped.items() if name not in own), *own.values()])
    settings = {"ignore_unknown_options": takes_negatives}
    app.command(name, help=summary, context_settings=settings)(command)


def with_flags(function: Callable[..., None], options: Iterable[Option]) -> Callable[..., None]:
    """Return a function that Typer can make a command of."""

    def command(**values: Any) -> None:
        function(**values)

    parameters = [_parameter(option, option.flag) for option in options if option.flag]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def _parameter(option: Option, flag: Flag) -> inspect.Parameter:
    kind: Any = next((kind for kind in (str, float, int, bool, Path) if kind in option.kinds), str)
    if option.is_positional:
        shown: Any = typer.Argument(metavar=flag.metavar, help=flag.help)
    elif option.name == "as_json":
        shown = typer.Option("--json", help=flag.help, callback=_remember_json)
    elif kind is bool and option.default is False:  # It needs no --no- form.
        shown = typer.Option(f"--{option.name.replace('_', '-')}", help=flag.help)
    else:
        shown = typer.Option(metavar=flag.metavar or None, help=flag.help)
    kind = list[str] if flag.is_repeated else kind
    annotation = Annotated[kind | None if option.default is None else kind, shown]  # type: ignore[valid-type]
    return inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=annotation)


def _remember_json(context: typer.Context, asked: bool) -> bool:
    context.meta["json"] = asked
    return asked
