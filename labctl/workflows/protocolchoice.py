"""Which protocol? Each is given the same time on the bench's twins, and its real error is measured."""

import math
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from labctl.analysis.estimate import FitSettings, estimate
from labctl.analysis.runs import RunModel
from labctl.errors import InputError
from labctl.experiments.kinds.scan import Scan
from labctl.experiments.runner import Runner
from labctl.experiments.setup import Setup, choose_bench, simulation
from labctl.flags.planning import AdviceOptions
from labctl.options import takes
from labctl.records.answers import Advice, ProtocolTrial
from labctl.sequencer.planner import step_s, stored_plan
from labctl.tomography import states
from labctl.tomography.measures import trace_distance
from labctl.tomography.operators import density
from labctl.tomography.protocols import PROTOCOLS


@takes(AdviceOptions)
def which_protocol(options: AdviceOptions) -> Advice:
    """Simulate each protocol for ``budget`` seconds, and tabulate its radius and its real error."""
    simulated = simulation(True, options.seed, mix=options.mix)
    setup = Setup(choose_bench(options.bench, simulate=True), simulated, options.calibration)
    asked = Scan("jkmw", state=options.state).draft(setup).target
    rows = []
    for name in PROTOCOLS:
        try:
            rows.append(_trials(setup, Scan(name, state=asked), options.budget, options.trials))
        except InputError as refusal:
            rows.append(ProtocolTrial(protocol=name, note=refusal.cause))
    return Advice(
        bench=setup.bench.name,
        state=asked,
        budget_s=options.budget,
        trials=options.trials,
        origin="simulated",
        protocols=rows,
    )


def _trials(setup: Setup, scan: Scan, budget_s: float, trials: int) -> ProtocolTrial:
    with TemporaryDirectory() as scratch, Runner(setup) as runner:
        folder = runner.create(runner.draft(scan), Path(scratch))
        model, steps = RunModel(folder), stored_plan(folder).steps
    name, simulated, state = folder.manifest.name, folder.manifest.rehearsal, scan.state
    assert simulated and state
    besides_s = sum(step_s(setup.bench, step) - step.dwell_s for step in steps)
    if (dwell_s := math.floor(1000 * (budget_s - besides_s) / len(steps)) / 1000) <= 0:
        raise InputError(f"its moves alone take {besides_s:.0f} s.")
    steps = [replace(step, dwell_s=dwell_s) for step in steps]
    truth = (1 - simulated.mix) * density(states.parse(state)) + simulated.mix * np.eye(4) / 4
    found = []
    for trial in range(trials):
        with Runner(replace(setup, simulated=replace(simulated, seed=simulated.seed * 10_000 + trial))) as runner:
            ledger = runner.try_out(steps)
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
