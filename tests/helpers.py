"""What tests and benchmarks share. The physics here is written out afresh, so that it can check the product's."""

import json
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import numpy as np
import yaml

from labctl.analysis.estimate import FitSettings, estimate_all
from labctl.analysis.runs import RunModel
from labctl.bench.benchfile import load_bench
from labctl.bench.rigs import Instruments, Simulated
from labctl.bench.station import Station
from labctl.campaign import launch
from labctl.experiments.kinds.scan import Scan
from labctl.experiments.runner import Runner
from labctl.experiments.setup import Setup
from labctl.files.text import bundled
from labctl.flags.campaign import NightOptions
from labctl.optics.parameters import take_up_from
from labctl.records.entries import Ledger
from labctl.sequencer.engine import Engine, Observer
from labctl.sequencer.planner import stored_plan
from labctl.sequencer.scan import ScanProcedure
from labctl.simulators.emulators.rack import emulate
from labctl.tomography.protocols import PROTOCOLS

ROOT = Path(__file__).parent.parent
# Neither symmetric in its photons nor real, so a swap or a conjugation shows.
STATE = "0.6HH+0.3iHV-0.5VH+(0.2+0.5i)VV"
KET = np.array([0.6, 0.3j, -0.5, 0.2 + 0.5j]) / np.sqrt(0.99)
STANDARD = PROTOCOLS["standard"].projectors
PHOTON = {
    k: np.array(v) / np.linalg.norm(v)
    for k, v in zip("HVDALR", [(1, 0), (0, 1), (1, 1), (1, -1), (1, 1j), (1, -1j)], strict=True)
}


def pure(ket):
    return np.outer(ket, np.conj(ket))


def noisy(ket, mix):
    return (1 - mix) * pure(ket) + mix * np.eye(4) / 4


def distance(first, second):
    return np.linalg.svd(first - second, compute_uv=False).sum() / 2


def random_ket(rng, size=4):
    ket = rng.normal(size=size) + 1j * rng.normal(size=size)
    return ket / np.linalg.norm(ket)


def random_rho(rng, rank=4):
    return sum(weight * pure(random_ket(rng)) for weight in rng.dirichlet(np.ones(rank)))


def written(ket):
    return "+".join(
        f"({z.real:.12f}{z.imag:+.12f}i){name}" for z, name in zip(ket + 0j, ("HH", "HV", "VH", "VV"), strict=True)
    )


def product_ket(label):
    return np.kron(PHOTON[label[0]], PHOTON[label[1]])


def mean_counts(rho, pairs, labels=STANDARD):
    return {label: max(pairs * (product_ket(label).conj() @ rho @ product_ket(label)).real, 0) for label in labels}


def drawn_counts(rho, pairs, rng):
    return {label: int(rng.poisson(mean)) for label, mean in mean_counts(rho, pairs).items()}


def concurrence(rho):
    flip = np.fliplr(np.diag([-1, 1, 1, -1]))
    roots = np.sqrt(np.sort(np.abs(np.linalg.eigvals(rho @ flip @ rho.conj() @ flip))))
    return max(roots[3] - roots[:3].sum(), 0)


def matrix(data):
    return np.array(data["real"]) + 1j * np.array(data["imag"])


def records(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()[1:]]


def points_in(journal):
    return [record for record in records(journal) if record["type"] == "point"]


class Killed(BaseException):
    """Stands in for kill -9, which no handler of the product's can catch."""


def save(path, **keys):
    Path(path).write_text(yaml.safe_dump(keys, sort_keys=False), encoding="utf-8")
    return Path(path)


@cache
def _bundled_as_json(name):
    return json.dumps(yaml.safe_load(bundled("labctl.config")[name].read_text(encoding="utf-8")))


def bench_like(name, path, without=(), devices=None, **sections):
    """Write a bundled bench with some keys changed."""
    data = json.loads(_bundled_as_json(name))
    data["devices"] = {role: keys for role, keys in data["devices"].items() if not role.startswith(tuple(without))}
    for role, keys in (devices or {}).items():
        data["devices"][role] = keys if "driver" in keys else data["devices"][role] | keys
    for key, value in sections.items():
        data[key] = data.get(key, {}) | value if isinstance(value, dict) else value
    return save(path, **data)


PREPARERS = ("prep_", "pump", "compensator")


def drafted(runner, scan):
    """Return the model and the steps of a scan that is planned once, and can then be taken many times."""
    with TemporaryDirectory() as scratch:
        folder = runner.create(runner.draft(scan), Path(scratch))
        return RunModel(folder), stored_plan(folder).steps


def taken_in_memory(station, model, steps):
    ScanProcedure(Engine(station, [], ledger := Ledger(), Observer(), lambda: None), model, steps).run()
    return model.dataset(ledger)


def saved(calibration):
    if calibration is None:
        return "none"
    (path := Path(mkdtemp(dir="."), "calibration.yaml")).write_text(calibration.to_yaml(), encoding="utf-8")
    return path


class Trial:
    """A scan planned once and then taken on fresh twins for each seed, with its journal in memory."""

    def __init__(self, sequence, bench="ideal", state=None, calibration=None, mix=0.0, dwell_s=None, **flags):
        self.file = load_bench(bench)
        with Runner(Setup(self.file, Simulated(0, mix), saved(calibration), seed=0)) as runner:
            scan = Scan(sequence, state=state or runner.setup.simulated_state, dwell=dwell_s, **flags)
            self.model, self.steps = drafted(runner, scan)

    def take(self, seed, resamples=0):
        """Return the result, the state that the simulator really made, and the bench time."""
        dataset, truth, seconds = self.count(seed)
        return estimate_all(dataset, FitSettings(resamples=resamples, seed=seed)), truth, seconds

    def count(self, seed):
        """The same, with the counts in place of the result."""
        rig = replace(self.model.manifest.rehearsal, seed=seed).rig(self.file)
        with Station(self.file.bench, rig) as station:
            station.home(station.bench.axes)
            station.set_take_up(take_up_from(station.bench, getattr(self.model.calibration, "values", {})))
            began = rig.clock.monotonic()
            dataset = taken_in_memory(station, self.model, self.steps)
        return dataset, rig.world.state(rig.clock.monotonic()), rig.clock.monotonic() - began

    def error(self, seeds):
        return float(np.mean([distance(result.rho, truth) for result, truth, _ in map(self.take, seeds)]))


def launched(campaign, now=None, **flags):
    """Run a campaign whose simulated night begins at a given time."""
    return launch.launch(NightOptions(campaign, **flags), now=now)


@contextmanager
def emulated(bench, out, state=None, speed=200.0, seed=1):
    """Serve a bench's emulators in this process."""
    with emulate(load_bench(bench), Simulated(seed, emits=state), speed, Path(out)) as rack:
        yield rack


@contextmanager
def opened(path, *roles):
    bench = load_bench(path).bench
    with Station(bench, Instruments(bench), roles or None) as station:
        yield station
