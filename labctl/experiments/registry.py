"""The one list of the kinds of experiment, which is the list of the files in `kinds`."""

import inspect
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labctl.errors import InputError, choose

if TYPE_CHECKING:
    from labctl.experiments.base import Experiment
    from labctl.records.runfolder import RunFolder

_FOLDER = Path(__file__).with_name("kinds")
_VERBS = {"scan": "run", "calibration": "calibrate"}  # the commands that are not named as their kinds are


@cache
def commands() -> dict[str, str]:
    """Return the kind behind each command, without loading any."""
    kinds = sorted(path.stem for path in _FOLDER.glob("[a-z]*.py"))
    return {_VERBS.get(kind, kind): kind for kind in sorted(kinds, key=lambda kind: kind != "scan")}


def summary(kind: str) -> str:
    with (_FOLDER / f"{kind}.py").open(encoding="utf-8") as file:
        return file.readline().strip('"\n')


def kind_named(word: str) -> str:
    """Return the kind that goes by a name, or whose command does."""
    name = choose("kind of experiment", word, dict.fromkeys([*commands().values(), *commands()]))
    return commands().get(name, name)


@cache
def experiment_class(word: str) -> "type[Experiment[Any]]":
    from labctl.experiments.base import Experiment  # slow to import

    module = import_module(f"labctl.experiments.kinds.{kind_named(word)}")
    own = [each for _, each in inspect.getmembers(module, inspect.isclass) if each.__module__ == module.__name__]
    (found,) = [each for each in own if issubclass(each, Experiment)]
    return found


def experiment_of(folder: "RunFolder") -> "Experiment[Any]":
    """Return the experiment that a folder holds. This runs no code of the user's."""
    kind = folder.manifest.kind
    if kind not in commands().values():
        raise InputError(f"{folder.path} holds a run of a kind that this labctl lacks, {kind}. Upgrade labctl.")
    try:
        return experiment_class(kind)(**folder.manifest.options)
    except TypeError:
        raise InputError(f"{folder.path / 'run.json'} is damaged: its options are not those of a {kind}.") from None
