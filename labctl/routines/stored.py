"""From a routine's name, or from its folder, to the routine."""

from labctl.analysis.runs import RunModel
from labctl.records.entries import Ledger
from labctl.records.routines import RoutineResult
from labctl.routines.chsh import Chsh
from labctl.routines.fringes import FringeScan
from labctl.routines.routine import Order, Routine
from labctl.routines.sweep import AxisSweep
from labctl.sequencer.sequence import load_sequence

KINDS: dict[str | None, type[Routine]] = {"sweep": AxisSweep, "fringes": FringeScan, "chsh": Chsh}


def findings_of(model: RunModel, ledger: Ledger, resamples: int) -> RoutineResult:
    order, path = Order.model_validate(model.manifest.routine), model.folder.path / "sequence.yaml"
    sequence = load_sequence(path) if path.exists() else None
    return KINDS[order.routine](order, model.optics, model.manifest.state, sequence).analyse(model, ledger, resamples)
