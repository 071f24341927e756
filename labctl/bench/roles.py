"""The roles that a bench file can give its axes, and the keys that each role takes."""

from typing import Annotated, ClassVar

from pydantic import AfterValidator, Field

from labctl.files.yamlfile import Model


def _sign(value: int) -> int:
    if value not in (1, -1):
        raise ValueError(f"should be 1 or -1, not {value}.")
    return value


class Mount(Model):
    """Overrides of the driver's `Motion`, in the axis's own unit."""

    units: ClassVar[tuple[str, ...]] = ("deg", "mm", "slot")

    speed_per_s: float | None = Field(default=None, ge=1e-3)
    acceleration_per_s2: float | None = Field(default=None, ge=1e-3)
    limits: tuple[float, float] | None = None
    backlash: float | None = Field(default=None, ge=0, le=20)
    tolerance: float | None = Field(default=None, gt=0, le=2)
    settle_s: float | None = Field(default=None, ge=0, le=600)
    true_scale: float | None = Field(default=None, ge=0.01, le=100)


class Turning(Mount):
    """A plate whose optical axis lies at ``sense · (position − zero_deg)`` from horizontal."""

    units: ClassVar[tuple[str, ...]] = ("deg",)

    zero_deg: float = Field(default=0.0, ge=-360, le=360)
    sense: Annotated[int, AfterValidator(_sign)] = 1


class Plate(Turning):
    retardance_waves: float = Field(gt=0, lt=1)


class QuarterWave(Plate):
    retardance_waves: float = Field(default=0.25, gt=0, lt=1)


class HalfWave(Plate):
    retardance_waves: float = Field(default=0.5, gt=0, lt=1)


class ModePositions(Model):
    local: float
    bell: float


class Splitter(Mount):
    positions: ModePositions


class OutputPlate(Turning):
    """With ``positions`` it flips or slides into the beam. Without, it turns from 0° to 45°."""

    units = Mount.units

    positions: ModePositions | None = None


class SlidePositions(Model):
    inserted: float
    removed: float


class Slide(Mount):
    """Takes the preparation plates out of the beam, so that the analysis plates can be calibrated."""

    positions: SlidePositions


class Delay(Mount):
    units = ("mm",)

    dip_mm: float
    dip_fwhm_mm: float = Field(default=0.08, ge=1e-4)
    search_mm: float = Field(default=0.5, gt=0)  # Calibration looks this far to each side of dip_mm.


class Compensator(Mount):
    """Sets the source's phase to ``phase_deg_per_unit · (position − zero)``."""

    units = ("deg", "mm")

    zero: float = 0.0
    phase_deg_per_unit: float


ANALYSIS = ("qwp_a", "hwp_a", "qwp_b", "hwp_b")
POLARISERS = ("polariser_a", "polariser_b")  # only those that turn
PREPARATION = ("prep_hwp_a", "prep_qwp_a", "prep_hwp_b", "prep_qwp_b")
SOURCE_CONTROLS = ("pump", "compensator")
MODE = ("splitter", "output_plate")
PROJECTING = ANALYSIS + POLARISERS + MODE  # all that is set anew for each projector

ROLES: dict[str, type[Mount]] = {
    **{role: QuarterWave if "qwp" in role else HalfWave for role in ANALYSIS + PREPARATION},
    **dict.fromkeys(POLARISERS, Turning),
    "pump": Turning,
    "compensator": Compensator,
    "prep_slide": Slide,
    "splitter": Splitter,
    "output_plate": OutputPlate,
    "delay": Delay,
}
