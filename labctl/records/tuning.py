"""What a tuning has learnt of the light's way from the source to the analysers. A calibration's file keeps it."""

from typing import Annotated

from pydantic import Field

from labctl.bench import roles
from labctl.bench.benchfile import Bench, StateText
from labctl.files.yamlfile import Model
from labctl.optics.quantities import FRAME, parameters_of
from labctl.tomography.parameters import Values

_Number = Annotated[float, Field(ge=-1e9, le=1e9)]


class Tuning(Model):
    date: str
    data: str  # the folder with its counts
    target: StateText
    setting: dict[str, _Number]  # the positions that make the target
    values: dict[str, _Number]
    started_from: dict[str, _Number]  # what the bench file or the calibration said then of the axes that it used
    fibres: tuple[str, ...] = ()  # where it has found any: before or after the preparation plates
    is_doubtful: bool = False  # whether its counts missed its model, or did not confirm it

    @property
    def frame(self) -> dict[str, float]:
        """The turns that the analysers take up, if they take up any."""
        return {name: value for name, value in self.values.items() if name.startswith(FRAME)}

    def outdated(self, bench: Bench, stated: Values) -> list[str]:
        """Name the axes that have come or gone since, or of which an edit or a calibration has said something new."""
        declared, now = parameters_of(bench), starting_values(bench, stated)
        changed = set(self.setting) ^ set(bench.preparers)
        for name in now.keys() & self.started_from.keys():
            if abs(now[name] - self.started_from[name]) > declared[name].matters:
                changed.add(name.partition(".")[0])
        return sorted(changed)

    def has_setting(self, bench: Bench, stated: Values) -> bool:
        """Tell whether its setting still makes the target, and is still allowed."""
        if set(self.outdated(bench, stated)) - set(bench.analysers):
            return False
        return all(bench.motions[role].nearest_target(x) == x for role, x in self.setting.items())

    def holding(self, bench: Bench, stated: Values) -> dict[str, float]:
        """Return its values, less those of axes for which there is newer word."""
        outdated = self.outdated(bench, stated)
        return {name: value for name, value in self.values.items() if name.partition(".")[0] not in outdated}


def starting_values(bench: Bench, stated: Values) -> dict[str, float]:
    """Pick the zeros and retardances of the axes that a tuning uses."""
    names = [f"{role}.{key}" for role in (*bench.preparers, *bench.analysers) for key in ("zero", "zero_deg")]
    names += [f"{role}.retardance_waves" for role in roles.PREPARATION]
    return {name: stated[name] for name in names if name in stated}
