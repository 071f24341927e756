"""The command of each kind of experiment, which is made from its options."""

from typing import Any

import typer

import labctl
from labctl.cli.commands import Json, with_flags
from labctl.cli.output import keeping_output_clean, show
from labctl.experiments import registry
from labctl.flags.bench import BenchOptions
from labctl.options import option_for, options_of


def add_experiment(app: typer.Typer, name: str) -> None:
    kind = registry.experiment_class(name)
    options = {option.name: option for option in kind.public_options()} | options_of(BenchOptions)

    def perform(as_json: bool, **values: Any) -> None:
        with keeping_output_clean(as_json):
            result = getattr(labctl, name)(**values, progress=True)
        show_outcome(name, result, as_json)

    takes_negatives = any(option.is_positional and float in option.kinds for option in options.values())
    settings = {"ignore_unknown_options": takes_negatives}
    app.command(name, help=registry.summary(kind.kind()), context_settings=settings)(
        with_flags(perform, [*options.values(), option_for("as_json", Json, False)])
    )


def show_outcome(kind: str, result: Any, as_json: bool) -> None:
    page = getattr(result, "folder", None) and result.folder / "report.html"
    ending = f"\n\nReport: {page}" if page and page.exists() else ""
    show(as_json, result.to_json, lambda: registry.experiment_class(kind).text(result) + ending)
    if getattr(result, "calls_for_action", False):
        raise typer.Exit(1)
