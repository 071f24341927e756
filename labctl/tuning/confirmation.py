"""A tomography that spends its time on the fidelity to one state."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace

from labctl.analysis.estimate import FitSettings, estimate
from labctl.analysis.runs import RunModel
from labctl.analysis.targets import Target
from labctl.optics.model import Optics
from labctl.records.entries import Ledger, Point, Step
from labctl.records.result import Result
from labctl.sequencer.bases import merge_bases
from labctl.sequencer.layout import Layout
from labctl.tomography import states
from labctl.tomography.operators import Array

# In its Schmidt bases any ket is c HH + s VV, so its fidelity is c² P(HH) + s² P(VV) + cs (⟨XX⟩ − ⟨YY⟩) / 2. The first
# six projectors are then the dark ones, which show what is lost, and the next six give the rate. The rest complete a
# tomography.
DARK = ("HV", "VH", "DA", "AD", "LL", "RR")
_BRIGHT = ("HH", "VV", "DD", "AA", "LR", "RL")
_OTHERS = ("HD", "DH", "HL", "LH", "DL", "LD")
_DARK_DWELLS = 3.0


def in_bases_of(target: Array, label: str) -> str:
    """Name a projector whose H and V stand for the target's own Schmidt bases."""
    _, a, b = states.schmidt(target)
    return states.describe((a.T @ states.parse(label).reshape(2, 2) @ b).ravel())


def steps(
    optics: Optics, target: Array, fixed: Mapping[str, float], start: Mapping[str, float], dwell_s: float
) -> list[Step]:
    layout = Layout(optics, fixed)
    visits = [
        layout.visit(in_bases_of(target, label), round(dwell_s * (_DARK_DWELLS if label in DARK else 1), 3))
        for label in (*DARK, *_BRIGHT, *_OTHERS)
    ]
    return layout.steps(layout.shortest(merge_bases(layout, visits), start, effort=0.1), start)


def result_of(run: RunModel, ledger: Ledger, points: Sequence[Point], target: str, resamples: int) -> Result:
    """Reconstruct the state from some of a run's points alone."""
    part = copy(ledger)
    part.points = {point.step.id: replace(point, step=replace(point.step, purpose="scan")) for point in points}
    part.events, part.finished = [], True
    return estimate(run.dataset(part), None, FitSettings(target=Target(target), resamples=resamples))
