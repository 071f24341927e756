"""The bench file's keys for twins, and its ``simulation`` section, which only the simulator reads."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from labctl.bench import Axis, AxisDriver, Context, Counter, CounterDriver, Motion
from labctl.bench.benchfile import StateText
from labctl.bench.readings import DETECTORS, pairs_of
from labctl.bench.roles import ROLES
from labctl.errors import InputError
from labctl.files.yamlfile import Model, check_keys, one_of

# A PRM1-Z8 at its rated speed, a Z825 and an MFF101.
_KINDS = {
    "rotary": Motion(unit="deg", limits=(-360, 360), speed_per_s=25, acceleration_per_s2=25, settle_s=0.05),
    "linear": Motion(unit="mm", limits=(0, 25), speed_per_s=2.2, acceleration_per_s2=1.5, tolerance=0.001),
    "flipper": Motion(unit="slot", limits=(1, 2), speed_per_s=2, tolerance=0.01, settle_s=0.2),
}


class TwinAxisDriver(AxisDriver):
    """An axis that exists only in simulation."""

    kind: Annotated[str, one_of("kind of twin", _KINDS)] = "rotary"

    def motion(self) -> Motion:
        return _KINDS[self.kind]

    def open(self, context: Context, motion: Motion) -> Axis:
        raise InputError("A twin runs only with --simulate.")


class TwinCounterDriver(CounterDriver):
    second_a: bool = False  # whether arm A has a second detector
    second_b: bool = False
    within_arms: bool = True  # whether the two detectors of one arm are counted as a pair

    def detector_pairs(self) -> tuple[str, ...]:
        return pairs_of(self.second_a, self.second_b, self.within_arms)

    def open(self, context: Context) -> Counter:
        raise InputError("A twin runs only with --simulate.")


_FIBRES = ("before_a", "before_b", "after_a", "after_b")
_Detector = Annotated[str, one_of("detector", DETECTORS)]


class Flaw(Model):
    """How one axis differs from what the bench file says of it."""

    zero_error: float = 0.0  # in the axis's unit; for an output plate, always in degrees
    retardance_error: float = Field(default=0.0, gt=-1, lt=1)  # as a fraction
    backlash: float = Field(default=0.0, ge=0)
    wedge: float = Field(default=0.0, ge=0, lt=1)  # how far the coupling swings to each side of its mean
    wedge_deg: float = 0.0  # the position at which it is best
    fibre_wedge: float = Field(default=0.0, ge=0, lt=1)  # a further swing, which each detector's fibre sees on its own
    fibre_deg: dict[_Detector, float] = Field(default_factory=dict)  # where that is best, for each detector
    eccentricity: float = 0.0  # the most by which the mount errs, once around its turn
    eccentricity_deg: float = 0.0  # the position at which it does
    repeatability: float = Field(default=0.0, ge=0)  # the standard deviation of where a move ends
    # Of the compensator: its slope's error as a fraction, and the phase that it adds half a cycle to each side.
    slope_error: float = 0.0
    bend_deg: float = 0.0
    # How far it goes for each unit of its motor's: −1 if reversed, and 0 if stuck. It overrides the file.
    gearing: float | None = None
    moved_by: Annotated[str, one_of("axis", ROLES)] | None = None  # the role whose motor is really cabled to it


class Component(Model):
    state: StateText
    weight: float = Field(gt=0)


class Fibre(Model):
    """A fibre turns the Poincaré sphere about a vector, by its length, and then a little more as the night goes on."""

    turn_deg: tuple[float, float, float] = (0.0, 0.0, 0.0)  # along H − V, D − A and R − L
    wander_deg: float = Field(default=0.0, ge=0, le=1e4)  # the amplitude of a slow swing about each of those axes


class Peak(Model):
    """The pairs' coupling falls as exp(−x²/2), where x is the sum over some axes of (position − best) / width."""

    best: dict[str, float]
    width: dict[str, float]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.best.keys() != self.width.keys() or not all(self.width.values()):
            raise ValueError("needs a width, which is not zero, for each axis in best.")
        return self


class Outage(Model):
    """A stretch of time, counted from the launch, without light or without one device."""

    what: Annotated[str, one_of("outage", ["light", "counter", *ROLES])]
    from_s: float = Field(ge=0)
    for_s: float = Field(gt=0)


class Change(Model):
    """From some time after the launch, a mount has slipped, the dip has moved, or a detector has gained a share."""

    what: Annotated[str, one_of("axis or detector", [*ROLES, *DETECTORS])]
    by: float
    from_s: float = Field(default=0.0, ge=0)


class Simulation(Model):
    pair_rate_hz: float = Field(default=2000.0, ge=0, le=1e10)
    efficiency_a: float = Field(default=1.0, ge=0, le=1)
    efficiency_b: float = Field(default=1.0, ge=0, le=1)
    efficiency_a2: float | None = Field(default=None, ge=0, le=1)  # of the second detector; by default the first's
    efficiency_b2: float | None = Field(default=None, ge=0, le=1)
    leak_a: float = Field(default=0.0, ge=0, le=0.5)  # the share that a polariser sends the wrong way
    leak_b: float = Field(default=0.0, ge=0, le=0.5)
    dead_time_ns: float = Field(default=0.0, ge=0, le=1e6)
    merges_photons: bool = False  # whether two photons in one detector make one click
    dark_hz: float = Field(default=0.0, ge=0, le=1e8)  # of each detector
    room_light_hz: float = Field(default=0.0, ge=0, le=1e8)  # in each detector
    room_light_flicker: float = Field(default=0.0, ge=0, le=1)
    cube_a_deg: float = Field(default=0.0, ge=-45, le=45)  # by which a polariser is turned against the splitter's axes
    cube_b_deg: float = Field(default=0.0, ge=-45, le=45)
    has_singles: bool = True
    # These two matter only to a time tagger.
    cables_ns: dict[_Detector, float] = Field(default_factory=dict)
    jitter_ns: float = Field(default=0.2, gt=0, le=1e3)  # the standard deviation of a pair's time difference
    emits: tuple[Component, ...] = ()  # a mixture that replaces the source's state
    white_noise: float = Field(default=0.0, ge=0, le=1)  # the share of it in the source's state
    transmission: float = Field(default=0.5, gt=0, lt=1)
    transmission_v: float | None = Field(default=None, gt=0, lt=1)  # by default the same as for H
    splitter_phase_deg: float = 0.0  # by which it delays V against H on reflecting photon A
    overlap: float = Field(default=1.0, ge=0, le=1)
    bell_loss: float = Field(default=0.0, ge=0, lt=1)
    bell_coupling_scatter: float = Field(default=0.0, ge=0, le=0.2)  # each time that the splitter is slid in
    dip_error_mm: float = 0.0
    dip_fwhm_mm: float | None = Field(default=None, gt=0)
    flicker: float = Field(default=0.0, ge=0, le=1)  # the relative scatter of the rate from gate to gate
    pair_flicker: float = Field(default=0.0, ge=0, le=1)  # a further one, which the singles do not show
    # Drifts are the amplitudes of one slow sine wave.
    rate_drift: float = Field(default=0.0, ge=-1, le=1)
    dip_drift_mm: float = 0.0
    drift_period_s: float = Field(default=21600.0, gt=0)
    flaws: dict[str, Flaw] = Field(default_factory=dict)
    # These lie before and after the preparation plates.
    fibres: dict[Annotated[str, one_of("fibre", _FIBRES)], Fibre] = Field(default_factory=dict)
    peaks: tuple[Peak, ...] = ()
    outages: tuple[Outage, ...] = ()
    changes: tuple[Change, ...] = ()

    @field_validator("flaws", mode="before")
    @classmethod
    def _known_roles(cls, flaws: Any) -> Any:
        check_keys(flaws if isinstance(flaws, dict) else (), ROLES)
        return flaws
