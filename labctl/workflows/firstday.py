"""What a first day needs before there is a bench: a file to edit, and emulated instruments."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from labctl import flags
from labctl.bench.benchfile import load_bench
from labctl.bench.devicekeys import plugins
from labctl.errors import InputError, choose, within
from labctl.experiments import setup
from labctl.files.durable import write_file
from labctl.files.text import bundled
from labctl.options import public
from labctl.tomography import states

_PACKAGES = {"bench": "labctl.config", "sequence": "labctl.sequences", "campaign": "labctl.sequences.campaigns"}


@public
def init(name: str = "thorlabs", *, out: str | Path | None = None) -> Path:
    """Copy a bundled bench, sequence, campaign, experiment or driver to edit, and return the copy."""
    kind, original = find_bundled(name)
    path = Path(out or {"experiment": original.name, "driver": "ours.py"}.get(kind, f"{kind}.yaml"))
    if path.exists():
        raise InputError(f"{path} exists. Choose another name with --out.")
    write_file(path, original.read_text(encoding="utf-8").replace("ours.py:", f"{path.name}:"))
    return path


def find_bundled(name: str) -> tuple[str, Path]:
    """Return a bundled file's kind and path."""
    shipped = {key: (kind, path) for kind, package in _PACKAGES.items() for key, path in bundled(package).items()}
    for key, path in bundled("labctl.examples", "[a-z]*.py").items():
        shipped[key] = "driver" if key == "driver" else "experiment", path
    return shipped[choose("bundled file", name, shipped)]


@public
@contextmanager
def emulate(
    bench: str | Path,
    *,
    out: str | Path,
    state: flags.State = None,
    speed: float = 1.0,
    mix: flags.Mix = 0.0,
    seed: flags.Seed = None,
) -> Iterator[Path]:
    """Serve an emulator of each device within the block, and yield the bench file that points at them."""
    simulated, path = setup.simulation(True, seed, speed, mix), Path(out)
    assert simulated
    within("The speed of emulated motors", speed, 1, 1e6)
    file = load_bench(bench)
    if path.resolve() == file.file.path.resolve():
        raise InputError("--out must be another file than --bench.")
    serve = plugins("labctl.simulators")["emulators"].load()
    with serve(file, replace(simulated, emits=None if state is None else states.as_text(state)), speed, path):
        yield path
