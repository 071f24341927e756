"""From the wiring that explains the counts, to faults in words, each with its mend."""

import math
from typing import Any

from labctl.bench.benchfile import Bench
from labctl.commissioning.edits import edits_for
from labctl.commissioning.findings import Finding, Outcome, listed
from labctl.commissioning.fitting import WINDOW, Fitted
from labctl.commissioning.model import BACKLASH, CREEP, STRETCH
from labctl.commissioning.search import Explanation
from labctl.commissioning.wiring import Fault, Wiring, is_default_source, two_positions
from labctl.tomography import states

_SIGMAS = 4.0  # A bench has a dozen such tests, and a sound one should pass them all.
# A small fault is named only if it is this large too. Calibration copes with less.
_LEAST = {STRETCH: 0.005, BACKLASH: 1.0, CREEP: 1.0}
_LEAST_STRETCH_OF_COMPENSATOR = 0.15
SHARP_ENOUGH = 0.0027  # the error of a scale at which one that is 2% out is found 999 times in 1,000


def conclude(bench: Bench, found: Explanation, expected: str) -> Outcome:
    if not found.holds:
        text = (
            "The counts follow the plates in no way that labctl knows, even with three faults. "
            f"Check that the source is steady and emits {expected}, and that no part blocks the beam. "
            "Then watch each plate while labctl move turns it."
        )
        return Outcome([Finding.of("bench", "unexplained", text)])
    best = found.best
    # Swaps come first, since the other faults are named by the part as it is once they are mended.
    faults = sorted((each for each in best.wiring.faults if each.kind != "source"), key=lambda f: f.kind != "swapped")
    outcome = Outcome([_finding(bench, best, fault, found.rivals[fault]) for fault in faults])
    for role in best.glance.model.plates:
        outcome += _small_faults(bench, best, role)
    outcome += _window(bench, best) + _bell_mode(best) + _source(best, expected)
    outcome.warnings += [
        f"The zeros are far from the file's. The counts and the file would agree if {_clause(bench, fault)}."
        for fault in found.likelier[:1]
    ]
    if unseen := [_clause(bench, fault) for fault in found.unseen if not _is_moot(best.wiring, fault)]:
        outcome.notes.append(f"Not tested, as this light would give the same counts: whether {'; '.join(unseen)}.")
    if not (states.is_product(best.glance.source) and best.glance.model.evidence.detectors):
        outcome.notes.append("Not tested, as that needs HH and singles: whether the two arms are exchanged as a whole.")
    return outcome


def _source(best: Fitted, expected: str) -> Outcome:
    if not (kinds := [each.names[0] for each in best.wiring.faults if each.kind == "source"]):
        return Outcome()
    text = f"The light is not {expected}, but looks more like a state that is {kinds[0]}."
    if is_default_source(expected):
        return Outcome(warnings=[f"{text} Before you calibrate, set the source to HH, or give its state with --state."])
    return Outcome([Finding.of("source", "source", f"{text} Set the source and the fibres, or give the real --state.")])


def _is_moot(wiring: Wiring, fault: Fault) -> bool:
    """A stuck plate hides much, and all of it is tested once that is mended."""
    return any(each.kind == "stuck" for each in wiring.faults) or fault.names == ("compensator",)


def _clause(bench: Bench, fault: Fault) -> str:
    """Say what a fault is, as part of a sentence."""
    name, both = fault.names[0], listed(fault.names)
    has_two_positions = name in bench.axes and two_positions(bench, name)
    match fault.kind:
        case "swapped":
            return f"the motors of {both} are swapped"
        case "inputs":
            return f"the cables of the detectors {both} are swapped"
        case "reversed" if len(fault.names) > 1:
            return f"{both} both turn the other way"
        case "reversed":
            return (
                f"{name} has its positions the other way round" if has_two_positions else f"{name} turns the other way"
            )
        case "scale":
            sense = ", and the other way" * (fault.size < 0)
            return f"{name} turns {abs(fault.size):.3g} times as far as it should{sense}"
        case "stuck":
            return f"{name} does not move with its motor"
        case "source":
            return "the source is not as stated"
        case "polariser":
            return f"the polariser of arm {name[-1].upper()} passes the other polarization"
    return f"the light meets the {name.removesuffix('_order')} plates in the other order"


def _finding(bench: Bench, best: Fitted, fault: Fault, rivals: list[Fault]) -> Finding:
    if fault.kind == "scale":
        fault = Fault("scale", fault.names, _rounded_scale(best, fault.names[0], fault.size))
    clause, edits, exchange = _clause(bench, fault), edits_for(bench, best.wiring, fault), []
    if fault.kind == "swapped":
        mend, exchange = "Exchange their cables, or their ports or addresses in the file.", list(fault.names)
    elif fault.kind == "stuck":
        mend = "Check that it is in the beam and tight in its mount, and that its motor's cable leads to it."
    elif fault.kind == "inputs":
        mend = f"Exchange them{f', or {_spelt(edits)}' if edits else ''}."
    else:
        mend = f"In the file, {_spelt(edits)}."
    if fault.kind == "scale":
        keys = type(bench.drivers[best.wiring.motor_of(fault.names[0])]).model_fields
        mend += "".join(
            f" If its {key} is wrong, correct that instead." for key in ("stage", "steps_per_unit") if key in keys
        )
    if rivals:
        others = listed([_clause(bench, each) for each in rivals], "or if")
        mend += f" But the counts would be the same if {others}, so look at the bench first."
        is_entangled = not states.is_product(best.glance.source)
        if fault.kind == "reversed" and len(fault.names) == 1 and "wp" in fault.names[0] and not is_entangled:
            mend += " Or commission with a known Bell state as --state, which can tell."
        elif fault.kind == "swapped" and is_entangled:
            mend += " Or commission with the source at HH, which can tell."
    concerned = [name for each in (fault, *rivals) for name in _roles_of(bench, each)]
    return Finding(
        role=concerned[0],
        fault=fault.kind,
        text=f"{clause[0].upper() if clause.startswith('the ') else clause[0]}{clause[1:]}. {mend}",
        roles=list(dict.fromkeys(concerned)),
        exchange=exchange,
        edits=edits,
        is_guess=bool(rivals),
    )


def _roles_of(bench: Bench, fault: Fault) -> tuple[str, ...]:
    if fault.kind == "inputs":
        return ("counter", *fault.names)
    if fault.kind == "source":
        return ("source",)
    return fault.names if fault.names[0] in bench.axes else ("optics",)


def _spelt(edits: dict[str, Any]) -> str:
    values = {key: str(value).replace("'", "") for key, value in edits.items()}
    return "set " + listed([f"{key} to {value}" for key, value in values.items()])


def _rounded_scale(best: Fitted, role: str, guessed: float) -> float:
    """Return the fitted scale, or the round number that it cannot be told from."""
    stretch, error = best.measured(f"{role}.{STRETCH}") or (0.0, 1.0)
    return guessed if abs(guessed) in (2, 0.5) and abs(stretch) < _SIGMAS * error else round(guessed * (1 + stretch), 4)


def _small_faults(bench: Bench, best: Fitted, role: str) -> Outcome:
    found, motor = Outcome(), best.wiring.motor_of(role)
    for name in (STRETCH, BACKLASH, CREEP):
        if not (measured := best.measured(f"{role}.{name}")):
            continue
        value, error = measured
        shown = abs(best.wiring.factor(role)) * (1 + value) if name == STRETCH else value
        key = "scale" if name == STRETCH else name
        found += Outcome(measured={role: {key: round(shown, 5), f"{key}_error": round(error, 5)}})
        least = _LEAST_STRETCH_OF_COMPENSATOR if role == "compensator" else _LEAST[name]
        beyond = value - bench.motions[motor].backlash if name == BACKLASH else abs(value)
        if name == BACKLASH and max(_SIGMAS / 2 * error, least) < beyond < _SIGMAS * error:
            found.notes.append(f"{role} may have more play than its backlash takes up. calibrate will measure that.")
        if beyond < max(_SIGMAS * error, least) or (name == STRETCH and best.wiring.has("scale", role)):
            continue
        if name == STRETCH:
            found.findings.append(_finding(bench, best, Fault("scale", (role,), 1.0), []))
        elif name == BACKLASH:
            enough = min(math.ceil(value + 2 * error), 20)
            text = f"{role} has {value:.1f}° ± {error:.1f}° of play. In the file, set {role}.backlash to {enough}."
            found.findings.append(Finding.of(role, "backlash", text, backlash=enough))
        else:
            text = f"{role} does not repeat: it crept by {value:.1f}° ± {error:.1f}°. Tighten it, or lower its speed."
            found.findings.append(Finding.of(role, "slips", text))
    return found


def _window(bench: Bench, best: Fitted) -> Outcome:
    if not (measured := best.measured(WINDOW)):
        return Outcome(notes=["Not tested, as the counter gives no singles: its inputs one by one, and its window."])
    (width_ns, error_ns), stated_ns = measured, bench.window_ns
    found = Outcome(measured={"counter": {"window_ns": round(width_ns, 3), "window_ns_error": round(error_ns, 3)}})
    text = f"The accidentals are those of a window that is {width_ns:.3g} ± {error_ns:.2g} ns wide in all"
    if not stated_ns:
        found.notes += [f"{text}. The file states none."] * (width_ns > _SIGMAS * error_ns)
    elif abs(width_ns - stated_ns) > max(_SIGMAS * error_ns, 0.2 * stated_ns):
        text += f", and not {stated_ns:g} ns."
        if bench.counter.window_ns == stated_ns:
            mended = float(f"{width_ns:.2g}")
            text += f" In the file, set counter.window_ns to {mended:g}."
            return found + Outcome([Finding.of("counter", "window", text, window_ns=mended)])
        # labctl sets such a counter's window itself, so no edit can help.
        found.findings.append(Finding.of("counter", "window", f"{text} Check its thresholds. Is the source pulsed?"))
    elif error_ns > stated_ns / 3:
        found.notes.append("Not tested, as its accidentals are too few to tell from stray pairs: the window.")
    return found


def _bell_mode(best: Fitted) -> Outcome:
    if (ratio := best.measured("bell_to_local")) and ratio[0] + _SIGMAS * ratio[1] < 1:
        text = f"Bell mode gives only {ratio[0] / 2:.0%} of the pairs that it should."
        text += " Align the splitter, or check its positions."
        return Outcome([Finding.of("splitter", "dark", text)])
    return Outcome()
