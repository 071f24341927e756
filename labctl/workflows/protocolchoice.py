"""Which protocol? Each is given the same time on the bench's twins, and its real error is measured."""

import math
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from labctl.analysis.estimate import FitSettings, estimate
from labctl.analysis.runs import RunModel
from labctl.arguments import public
from labctl.bench.benchfile import BenchFile
from labctl.bench.rigs import Simulated
from labctl.bench.station import Station
from labctl.errors import InputError, within
from labctl.records.answers import Advice, ProtocolTrial
from labctl.records.entries import Ledger
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Engine, Observer
from labctl.sequencer.planner import step_s, stored_plan
from labctl.sequencer.sequence import load_sequence
from labctl.tomography import states
from labctl.tomography.measures import trace_distance
from labctl.tomography.operators import density
from labctl.tomography.protocols import PROTOCOLS
from labctl.workflows import setup
from labctl.workflows.scanning import ScanRequest


@public
def which_protocol(
    *,
    budget: float = 200.0,
    bench: str | Path | None = None,
    state: str | None = None,
    mix: float = 0.0,
    calibration: str | Path | None = None,
    trials: int = 30,
    seed: int = 0,
) -> Advice:
    """Simulate each protocol for ``budget`` seconds, and tabulate its radius and its real error."""
    within("The time budget", budget, 1, 1e6)
    within("The number of trials", trials, 2, 10_000)
    simulated, file = setup.simulation(True, seed, None, mix), setup.choose_bench(bench, simulate=True)
    chosen = setup.choose_calibration(file, calibration, "simulated")
    asked = ScanRequest(load_sequence("jkmw"), file, chosen, state, simulated).planner.state
    rows = []
    for name in PROTOCOLS:
        try:
            request = ScanRequest(load_sequence(name), file, chosen, asked, simulated)
            rows.append(_trials(name, file, request, budget, trials))
        except InputError as refusal:
            rows.append(ProtocolTrial(protocol=name, note=refusal.cause))
    return Advice(
        bench=file.bench.name, state=asked, budget_s=budget, trials=trials, origin="simulated", protocols=rows
    )


def _trials(name: str, file: BenchFile, request: ScanRequest, budget_s: float, trials: int) -> ProtocolTrial:
    simulated, state = request.simulated, request.planner.state
    assert simulated and state
    with TemporaryDirectory() as scratch, Station(file.bench, simulated.rig(file)) as station:
        request.create(folder := RunFolder(Path(scratch)), station)
        model, steps = RunModel(folder), stored_plan(folder).steps
    besides_s = sum(step_s(file.bench, step) - step.dwell_s for step in steps)
    if (dwell_s := math.floor(1000 * (budget_s - besides_s) / len(steps)) / 1000) <= 0:
        raise InputError(f"its moves alone take {besides_s:.0f} s.")
    steps = [replace(step, dwell_s=dwell_s) for step in steps]
    truth = (1 - simulated.mix) * density(states.parse(state)) + simulated.mix * np.eye(4) / 4
    found = []
    for trial in range(trials):
        twin: Simulated = replace(simulated, seed=simulated.seed * 10_000 + trial)
        with Station(file.bench, twin.rig(file)) as station:
            Engine(station, [], ledger := Ledger(), Observer(), lambda: None).take(steps)
        fitted, inverted = (
            estimate(model.dataset(ledger), name, FitSettings(method, resamples=0)) for method in ("mle", "linear")
        )
        assert fitted.rho is not None and inverted.rho is not None
        found.append((inverted.radius, trace_distance(fitted.rho, truth), trace_distance(inverted.rho, truth)))
    radius, error, error_linear = np.mean(np.array(found, float), axis=0).tolist()
    return ProtocolTrial(
        protocol=name,
        dwell_s=dwell_s,
        duration_s=round(besides_s + dwell_s * len(steps), 1),
        radius=radius,
        error=error,
        error_of_mean=float(np.std([each[1] for each in found], ddof=1) / math.sqrt(trials)),
        error_linear=error_linear,
    )
