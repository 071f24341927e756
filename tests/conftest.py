import compileall
import gc
import hashlib
import json
import os
import pickle
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

# A worker holds every test and library, so looking through them for cycles as often as usual takes 6% of its time.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compile the source as an installation does, or each process that a test starts may spend a second on that."""
    if not hasattr(config, "workerinput"):
        for folder in ("labctl", "drivers", "simulators"):
            compileall.compile_dir(config.rootpath / folder, quiet=2)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("XDG_STATE_HOME", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):  # where the benches' locks are
        monkeypatch.setenv(variable, str(tmp_path / ".state"))
    monkeypatch.delenv("LABCTL_NOTIFY", raising=False)


@pytest.fixture(scope="session", autouse=True)
def _routes_found_once():
    """Hundreds of tests plan the same few scans, and the search for a route would be a tenth of the suite's time."""
    from labctl.sequencer.route import Router

    def remembering(method):
        found = {}

        def remembered(*arguments, **keys):
            if (question := hashlib.sha256(pickle.dumps((arguments, keys))).digest()) not in found:
                found[question] = method(*arguments, **keys)
            return found[question].copy()

        return remembered

    with pytest.MonkeyPatch.context() as patch:
        for name in ("order", "settings"):
            patch.setattr(Router, name, remembering(getattr(Router, name)))
        yield


@pytest.fixture(scope="session")
def published():
    return json.loads((Path(__file__).parent / "data" / "published.json").read_text())


@pytest.fixture(scope="session")
def shared(tmp_path_factory, worker_id):
    """Make some bytes only once for all the workers, in a folder of their own."""
    root = tmp_path_factory.getbasetemp()
    root = root if worker_id == "master" else root.parent

    def made(name, make):
        with FileLock(root / f"{name}.lock"):
            if not (path := root / f"{name}.bytes").exists():
                with chdir(tmp_path_factory.mktemp(name)):
                    path.write_bytes(make())
        return path.read_bytes()

    return made


@pytest.fixture
def cli():
    """Run a command in this process, and check its exit status."""
    from typer.testing import CliRunner

    from labctl.cli.app import app

    def run(*arguments, status=0, **keys):
        outcome = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False, **keys)
        assert outcome.exit_code == status, outcome.output
        return outcome

    return run


@pytest.fixture
def spawn():
    """Start a command in a process of its own, which ends with the test."""
    started = []

    def start(*arguments, **keys):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, "-m", "labctl", *map(str, arguments)], **pipes | keys))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def until():
    def wait(condition):
        deadline = time.monotonic() + 90
        while not (found := condition()):
            assert time.monotonic() < deadline, "It never happened."
            time.sleep(0.02)
        return found

    return wait
