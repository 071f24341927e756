"""Swapping L and R in a calibration, once a known state has shown it to be mirrored."""

from pathlib import Path

from labctl.calibration.assumptions import links_arms
from labctl.errors import InputError, choose
from labctl.files.durable import write_file
from labctl.options import public
from labctl.records.calibrationfile import VERSION, Calibration
from labctl.records.checkfile import load_checked


@public
def flip_handedness(calibration: str | Path, *, arm: str = "both") -> Calibration:
    """Swap L and R in a calibration file, for ``both`` arms or for ``a`` or ``b``. Doing it again undoes it."""
    path, arms = Path(calibration).expanduser(), choose("arm", arm, ["both", "a", "b"]).replace("both", "ab")
    before = load_checked(path)
    if "plates" not in before.parts or not any(f"qwp_{side}.zero_deg" in before.values for side in arms):
        raise InputError(f"{path} holds no quarter-wave plate to flip. Run: labctl calibrate plates")
    plates = before.parts["plates"]
    if len(arms) == 1 and links_arms(before):
        raise InputError(f"The counts behind {path} show the arms' relative handedness, so flip both: leave out --arm.")
    if "compensator.zero" in plates.values and "compensator.sense" not in plates.values:
        # The compensator's phase is measured with the same L and R, so it changes its sign with them.
        before = before.model_copy(
            update={"parts": before.parts | {"plates": plates.with_exact({"compensator.sense": 1})}}
        )
    flipped = before.mirrored(arms).model_copy(update={"version": VERSION})
    write_file(path, flipped.to_yaml())
    return flipped
