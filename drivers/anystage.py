"""The keys of a controller that can drive any stage, so that the bench file must describe it."""

from typing import Annotated, Self

from pydantic import model_validator

from labctl.bench import AxisDriver, Motion
from labctl.errors import DeviceError
from labctl.files.yamlfile import KeyProblem, one_of


class AnyStage(AxisDriver):
    kind: Annotated[str, one_of("kind of stage", ["rotary", "linear"])] = "rotary"
    travel: tuple[float, float] | None = None  # by default a turn each way, or 0 to 25 mm

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.travel and self.travel[0] >= self.travel[1]:
            raise KeyProblem("should be [low, high].", "travel")
        return self

    def motion(self) -> Motion:
        """Return speeds that the slowest common stages can keep."""
        if self.kind == "rotary":
            limits = self.travel or (-360, 360)
            return Motion(
                unit="deg",
                limits=limits,
                speed_per_s=20,
                acceleration_per_s2=80,
                backlash=0.5,
                settle_s=0.05,
                home_s=120,
            )
        low, high = self.travel or (0, 25)
        return Motion(
            unit="mm",
            limits=(low, high),
            speed_per_s=0.4,
            acceleration_per_s2=1.6,
            backlash=0.02,
            tolerance=0.002,
            settle_s=0.05,
            home_s=5 * (high - low) + 30,
        )


def check_travel(motion: Motion, low: float, high: float) -> None:
    """Refuse limits beyond those that the controller reports."""
    if motion.limits[0] < low - motion.tolerance or motion.limits[1] > high + motion.tolerance:
        raise DeviceError(f"its stage goes less far than the bench file says. Put in travel: [{low:g}, {high:g}].")
