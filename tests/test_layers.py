import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from helpers import ROOT

LAYERS = [
    "errors",
    "files",
    "flags",
    "tomography",
    "bench",
    "optics",
    "records",
    "tables",
    "analysis",
    "sequencer",
    "calibration",
    "commissioning",
    "tuning",
    "views",
    "experiments",
    "live",
    "workflows",
    "campaign",
    "web",
    "cli",
]


def imports(path, package=None):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def used_by(folder):
    paths = list((ROOT / folder).rglob("*.py"))
    assert paths
    return {name for path in paths for name in imports(path)}


def layers_in(names):
    return {name.split(".")[1] for name in names if name.startswith("labctl.")}


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_inward(layer):
    outer = {*LAYERS[LAYERS.index(layer) + 1 :], "drivers", "simulators"}
    assert not layers_in(used_by(f"labctl/{layer}")) & outer


def test_the_maths_does_no_input_or_output():
    assert layers_in(used_by("labctl/tomography")) <= {"errors", "tomography"}


def test_drivers_know_only_the_interfaces():
    assert layers_in(used_by("drivers")) <= {"errors", "files", "bench"}


def test_the_simulator_has_its_own_physics_and_codecs():
    used = used_by("simulators")
    assert layers_in(used) <= {"errors", "files", "bench", "tomography"}
    assert not {name.split(".")[0] for name in used} & {"thorlabs_apt_device", "serial", "pyvisa"}


@pytest.mark.parametrize(
    "arguments", [["--help"], ["plan", "optimal", "--bench", "stepper"], ["plan", "mub", "--bench", "thorlabs"]]
)
def test_help_and_plan_load_nothing_heavy(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "labctl", *arguments], capture_output=True, text=True, check=True
    )
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"matplotlib", "serial", "pyvisa", "thorlabs_apt_device"}


def test_no_import_is_hidden_from_these_tests():
    by_name = {path.name for path in (ROOT / "labctl").rglob("*.py") if "import_module" in path.read_text("utf-8")}
    assert by_name <= {"__init__.py", "registry.py"}  # They load the API, the experiments and the commands.


def test_no_modules_import_one_another_in_a_circle():
    modules = {}
    for folder in ("labctl", "drivers", "simulators"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            modules[".".join(("labctl",) * (folder != "labctl") + parts).removesuffix(".__init__")] = path
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for used in imports(path, package=name if path.stem == "__init__" else name.rpartition(".")[0]):
            graph[name] |= {next((each for each in (used, used.rpartition(".")[0]) if each in modules), "elsewhere")}
    assert "labctl.drivers.link" in graph["labctl.drivers.aptwire"]
    TopologicalSorter(graph).prepare()  # raises on a circle
