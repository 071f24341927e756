"""What a calibration had to take on trust, because no count can show it."""

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.optics.parameters import stated_values
from labctl.optics.quantities import zero_name
from labctl.records.calibrationfile import Assumption, Calibration
from labctl.tomography import states

_FAR_DEG = 10


def links_arms(calibration: Calibration) -> bool:
    """Tell whether the counts have shown the arms' relative handedness."""
    plates = calibration.parts.get("plates")
    is_entangled = bool(plates and plates.reference and not states.is_product(plates.reference))
    return is_entangled or bool({"pump.zero_deg", "splitter.phase_deg"} & calibration.values.keys())


def assumptions(bench: Bench, calibration: Calibration) -> list[Assumption]:
    found = _of_plates(bench, calibration) if "plates" in calibration.parts else []
    plates, rates = calibration.parts.get("plates"), calibration.parts.get("rates")
    last = rates or plates
    if last and last.reference and not states.is_product(last.reference):
        if not (rates and bench.has_bell_mode):
            found.append(
                Assumption(
                    assumed="The polarisers do not leak. All the lost contrast was put down to the source.",
                    check="Cross each polariser with a laser of known polarization, or calibrate once with HH.",
                )
            )
        if rates and calibration.errors.get("transmission", 0) > 0.02:
            found.append(
                Assumption(
                    assumed="The splitter is near 50:50, which an entangled source cannot show. Scans allow for that.",
                    check="Measure its transmission with a power meter, or run labctl calibrate rates once with HH.",
                )
            )
    elif last:
        found.append(
            Assumption(
                assumed="Each photon of the reference was fully polarized. Any lack was taken as its polariser's leak.",
                check="Put a good polariser after the source, and see whether the darkest setting gets darker.",
            )
        )
    if last and not any(name.endswith("dead_time_ns") for name in calibration.values):
        found.append(
            Assumption(
                assumed="Dead time and accidentals are negligible. The counter gives no singles to work them out from.",
                check="Halve the pump's power, and see whether a scan gives the same matrix.",
            )
        )
    return found


def _of_plates(bench: Bench, calibration: Calibration) -> list[Assumption]:
    found, reference = [], calibration.parts["plates"].reference or "HH"
    if quarter_waves := [role for role in ("qwp_a", "qwp_b") if role in bench.axes]:
        basis = "the bench file, whose quarter-wave zeros must be nearer to the fast axes than to the slow"
        if {"pump", "compensator"} <= bench.axes.keys():
            basis = "the sign of the compensator's phase_deg_per_unit"
        assumed = f"The handedness rests on {basis}. If that is wrong, every matrix is conjugated."
        check = "Scan light that you know to be L. If it reads R, run: labctl flip-handedness FILE"
        if len(quarter_waves) == 2 and not links_arms(calibration):
            assumed += " Nothing here links the two arms, so either may be wrong alone."
            check = "Scan light known to be L in each arm. If A's reads R, run: labctl flip-handedness FILE --arm a"
        found.append(Assumption(assumed=assumed, check=check))
    found.append(
        Assumption(
            assumed="The mounts turn the way that their sense says. If none in an arm does, its D and A are swapped.",
            check="Look along the beam while each mount turns, or scan light that you know to be D.",
        )
    )
    if states.is_product(reference):
        assumed = f"The source emitted {reference}, so horizontal is wherever that puts it."
    else:
        assumed = (
            "The first plate of each arm is at the zero that it had before. An unknown state cannot show it, so each "
            "photon's matrix may be turned about the beam. Purity and entanglement do not depend on that."
        )
    found.append(
        Assumption(assumed=assumed, check="Scan light that has passed a levelled polariser. It should read H.")
    )
    stated = stated_values(bench)
    for role in (*bench.analysers, *roles.PREPARATION, "pump"):
        if (name := zero_name(role)) in calibration.values:
            zero = calibration.values[name]
            if (off_deg := abs((zero - stated[name] + 90) % 180 - 90)) > _FAR_DEG:
                found.append(
                    Assumption(
                        assumed=f"The zero of {role} is {zero:.1f}°, which is {off_deg:.0f}° from the bench file's. "
                        "That far out, the file is no guide to which of its two axes this is.",
                        check=f"Move {role} to {zero:.1f}, and see that its marked axis is horizontal.",
                    )
                )
    return found
