"""The experiments that the console offers: every kind of labctl's, and those of the files named at its start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labctl import flags
from labctl.bench.benchfile import Bench
from labctl.errors import InputError, choose
from labctl.experiments import registry
from labctl.experiments.base import Experiment
from labctl.experiments.kinds.experiment import UserExperiment, UserFunction, functions_in
from labctl.files import python
from labctl.files.text import shell_word
from labctl.options import Option
from labctl.records.runfolder import Manifest
from labctl.views.formatting import brief
from labctl.web.forms import Form
from labctl.web.ownfolder import own_path

_TITLES = {
    "scan": "Tomography",
    "chsh": "Bell test",
    "fringes": "Fringes",
    "sweep": "Sweep",
    "commission": "Commission",
    "calibrate": "Calibrate",
    "check": "Check",
    "tune": "Tune",
}
_FIELD_NAMES = {"what": "part"}  # where a field is not named as its option is
_ARGUMENT = "set."  # before the name of a field that is an argument of a user's function


@dataclass(frozen=True)
class Offer:
    task: str
    title: str
    about: str
    form: Form
    function: UserFunction | None = None

    def options(self, filled: Mapping[str, str]) -> dict[str, Any]:
        """Return the options of its experiment."""
        if self.function:
            own = {name: option for name, option in self.form.options.items() if not name.startswith(_ARGUMENT)}
            arguments = {name: filled[field] for name in self.function.options if (field := _ARGUMENT + name) in filled}
            return Form(own).values(filled) | {"file": f"{self.function.path}:{self.function.name}", "set": arguments}
        values = self.form.values({"sequence": "standard", **filled} if self.task == "scan" else filled)
        if "sequence" in values and (values["sequence"].lower() not in flags.bundled_sequences()):
            values["sequence"] = str(own_path(values["sequence"]))
        return values

    def experiment(self, filled: Mapping[str, str]) -> Experiment[Any]:
        if self.function:
            return UserExperiment(**self.options(filled), function=self.function)
        return registry.experiment_class(self.task)(**self.options(filled))

    def titled(self, filled: Mapping[str, str]) -> str:
        """Tell one run from another in a queue."""
        about = (filled.get(name) for name in ("axis", "sequence", "part", "maximise", "state", "target"))
        return " ".join([self.title, *dict.fromkeys(brief(word, 24) for word in about if word)])


class Offers:
    def __init__(self, files: Sequence[str | Path] | str | Path | None) -> None:
        """Load the user's files now, so that a fault in one shows in the terminal."""
        named = [UserExperiment(file) for file in ([files] if isinstance(files, str | Path) else files or ())]
        self._files = [((each.path or Path()).resolve(), each.function_name) for each in named]
        self._loaded: dict[tuple[Path, str], tuple[str, dict[str, UserFunction]]] = {}  # each with its code
        for path, name in self._files:
            self._load(path, name)

    def described(self, bench: Bench) -> list[dict[str, Any]]:
        return [
            {"task": each.task, "title": each.title, "about": each.about, "fields": each.form.described(bench)}
            for each in self._all().values()
        ]

    def named(self, task: str) -> Offer:
        """Return an offer as its file now has it, if it is the user's own."""
        offers = self._all()
        if function := offers[task := choose("task", task, offers)].function:
            for path, name in self._files:
                if path == function.path:
                    self._load(path, name)
            offers = self._all()
        return offers[choose("task", task, offers)]

    def check_allowed(self, experiment: Experiment[Any]) -> None:
        """Refuse to go on with a stored run whose code the user has not named."""
        if isinstance(experiment, UserExperiment):
            path, name = experiment.path and experiment.path.resolve(), experiment.function_name
            if (path, "") not in self._files and (path, name) not in self._files:
                raise InputError(
                    f"The console runs your own experiment only if its file was named at the start. "
                    f"Start it again with: --experiment {shell_word(path or 'FILE.py')}"
                )

    def _load(self, path: Path, name: str) -> None:
        code = python.code_of(path)
        if (path, name) not in self._loaded or self._loaded[path, name][0] != code:
            self._loaded[path, name] = code, functions_in(path, code, name)

    def _all(self) -> dict[str, Offer]:
        tasks = ["scan" if command == "run" else command for command in registry.commands() if command != "experiment"]
        offers = [_of_kind(task) for task in dict.fromkeys([*_TITLES, *tasks])]
        offers += [_of_function(each) for _, found in list(self._loaded.values()) for each in found.values()]
        return {offer.task: offer for offer in offers}


def title_of(manifest: Manifest) -> str:
    """Call a stored run what its form is called, as in Tomography optimal."""
    title = _TITLES.get("calibrate" if manifest.kind == "calibration" else manifest.kind, "")
    return title if title and manifest.name == manifest.kind else f"{title} {manifest.name}".strip()


def _fields_of(task: str) -> dict[str, Option]:
    options = sorted(registry.experiment_class(task).public_options(), key=lambda option: option.name == "note")
    return {_FIELD_NAMES.get(option.name, option.name): option for option in options if option.is_field}


def _of_kind(task: str) -> Offer:
    about = registry.summary(registry.kind_named(task))
    return Offer(task, _TITLES.get(task, task.capitalize()), about, Form(_fields_of(task)))


def _of_function(function: UserFunction) -> Offer:
    assert function.path
    arguments = {_ARGUMENT + name: option for name, option in function.options.items()}
    shared = {name: each for name, each in _fields_of("experiment").items() if name not in ("file", "set")}
    shared = {name: each for name, each in shared.items() if name not in function.options or name == "note"}
    about = (function.function.__doc__ or "").strip().partition("\n")[0]
    return Offer(f"{function.path.name}:{function.name}", function.name, about, Form(arguments | shared), function)
