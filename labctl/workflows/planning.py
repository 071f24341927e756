"""Planning a scan without touching a device."""

from labctl.experiments.setup import Setup, choose_bench
from labctl.flags.planning import PlanOptions
from labctl.optics.preparing import prepare
from labctl.options import takes
from labctl.sequencer.planner import Plan, Planner
from labctl.sequencer.sequence import load_sequence
from labctl.tomography import states


@takes(PlanOptions)
def plan(options: PlanOptions) -> Plan:
    """Return every step of a sequence, starting from the home positions. No device is touched."""
    setup = Setup(choose_bench(options.bench, simulate=True), named_calibration=options.calibration, is_plan=True)
    sequence = load_sequence(options.sequence, dwell_s=options.dwell, order=options.order, separate=options.separate)
    state = None if options.state is None else states.as_text(options.state)
    expected = state or (setup.bench.layout.source_state if sequence.needs_state else None)
    return Planner(sequence, setup.optics, expected, prepare(setup.optics, state)).plan({}, options.seed)
