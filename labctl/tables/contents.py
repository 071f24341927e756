"""What a column could be, by its cells alone."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations, islice

import numpy as np

from labctl.tables import headings
from labctl.tables.grid import is_numeric
from labctl.tables.table import Column
from labctl.tomography.operators import Array

MOST_COLUMNS = 60  # Only the first so many are looked through.
_MOST_LOOKED_AT = 100  # different cells of one column
_READ_BACK_DEG = 0.6  # by which a mount may miss its angle, or a person round it
_MOST_DEG, _LEAST_SPAN_DEG = 1080, 20  # of an analyser's angles
_MOST_ANGLES = 75  # that are taken in no order


def different(column: Column) -> list[str]:
    return list(islice(filter(None, dict.fromkeys(column.cells)), _MOST_LOOKED_AT))


def _mostly(column: Column, is_right: Callable[[str], object]) -> bool:
    """A typing error must be named when the column is read, and not hide what the column is."""
    cells = different(column)
    return 2 * sum(bool(is_right(cell)) for cell in cells) > len(cells)


def has_pairs(column: Column) -> bool:
    """Tell whether it names a projector or a basis of two photons."""
    return _mostly(
        column, lambda cell: not is_numeric(cell) and (headings.projector(cell) or headings.outcome_of(cell, (0, 0)))
    )


def has_letters(column: Column) -> bool:
    """Tell whether it names a projector or a basis of one photon."""
    # 45 may stand for D, but only among letters.
    is_text = any(not is_numeric(cell) and headings.outcome_of(cell, (0,)) for cell in different(column))
    return is_text and _mostly(column, lambda cell: headings.setting(cell) or headings.outcome_of(cell, (0,)))


def photons_named(columns: Sequence[Column]) -> int:
    """Return how many photons the labels are of, if that is more than two, and otherwise 0."""
    for column in columns:
        if _mostly(column, lambda cell: re.fullmatch("[HVDARL]{3,8}|[XYZ]{3,8}", re.sub(r"\W", "", cell.upper()))):
            return len(re.sub(r"\W", "", different(column)[0]))
    letters = [each for each in columns if has_letters(each) and len(different(each)) > 2]
    are_independent = len({tuple(each.cells) for each in letters}) == len(letters)
    return len(letters) if len(letters) > 2 and are_independent and len(columns[0].cells) >= 27 else 0


def label_choices(columns: Sequence[Column]) -> list[dict[str, Column]]:
    """List the ways in which some columns could name the projectors, each by role."""
    varied = [each for each in columns[:MOST_COLUMNS] if len(different(each)) > 2]
    letters = [each for each in varied if has_letters(each)]
    pairs = [each for each in varied if each not in letters and has_pairs(each)]
    # A basis may be written as its two states: HV, DA or RL.
    bases = [each for each in pairs if _mostly(each, lambda cell: headings.outcome_of(cell, (0,)))]
    letters, pairs = [*letters, *bases], [each for each in pairs if each not in bases]
    choices = [{"projector": each} for each in pairs]
    for first, second in zip(letters[::2], letters[1::2], strict=False):
        choices.append(dict(zip(("photon1", "photon2"), by_photon(first, second), strict=True)))
    return choices or [{"projector": each} for each in letters]


def photons_in_pair(first: Column, second: Column) -> tuple[str | None, str | None]:
    """Return each column's photon, as far as the headings show. Any column may have a number, so that takes both."""
    endings = first.heading[-1:] + second.heading[-1:]
    if first.heading[:-1] == second.heading[:-1] and endings in ("12", "21"):
        return ("a", "b") if endings == "12" else ("b", "a")
    return headings.photon_in(first.heading), headings.photon_in(second.heading)


def by_photon(first: Column, second: Column) -> tuple[Column, Column]:
    """Put photon A's column first. It is the left one, unless the headings say otherwise."""
    is_reversed = photons_in_pair(first, second) in (("b", "a"), ("b", None), (None, "a"))
    return (second, first) if is_reversed else (first, second)


def has_numbers(column: Column) -> bool:
    filled = sum(map(bool, column.cells))
    return filled > 2 and 4 * np.isfinite(column.values).sum() > 3 * filled


def _numbers(column: Column) -> Array:
    return np.asarray(column.values[np.isfinite(column.values)])


def varies(column: Column) -> bool:
    return has_numbers(column) and bool(np.ptp(_numbers(column)))


def only_rises(column: Column) -> bool:
    """A clock may stand still within a basis, and start again with each run in the file."""
    steps = np.diff(_numbers(column))
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    rows_in_a_basis, rows_in_a_run = 5, 12  # at the most, and at the least
    return bool(rises >= max(len(column.cells) / rows_in_a_basis, 3) and falls <= rises / rows_in_a_run)


def is_row_number(column: Column) -> bool:
    numbers = _numbers(column)
    return bool(len(numbers) and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def repeats(column: Column) -> bool:
    """Tell whether it takes only a few values, as a setting does. A mount may read back a little differently."""
    numbers = np.sort(_numbers(column))
    values = 1 + np.sum(np.diff(numbers) > np.ptp(numbers) / 500)
    return bool(2 * values <= len(numbers))


def has_few_values(column: Column) -> bool:
    """Tell whether a few exact values come again and again, as those that a person has chosen do."""
    return len(set(column.cells)) <= min(len(column.cells) / 2, 8)


def steps_evenly(column: Column) -> bool:
    """A scanned axis does, perhaps there and back. A clock's steps are less even, and counts turn back at random."""
    steps = np.diff(_numbers(column))
    if len(steps := steps[steps != 0]) < 3:
        return False
    usual = np.median(np.abs(steps))
    are_even = np.mean(np.abs(np.abs(steps) - usual) < 0.05 * usual) > 0.7
    return bool(are_even and np.mean(np.diff(np.sign(steps)) != 0) < 0.3)


def steps_along(column: Column) -> bool:
    """A scan may also take finer steps in its middle."""
    steps = np.diff(_numbers(column))
    steps = steps[steps != 0]
    return steps_evenly(column) or bool(len(steps) > 3 and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.85)


def could_be_counts(column: Column) -> bool:
    if not varies(column) or _numbers(column).min() < 0:
        return False
    steps = np.diff(_numbers(column))
    return not ((steps >= 0).all() or (steps <= 0).all()) and len(np.unique(_numbers(column))) > 2


def could_be_dwell(column: Column) -> bool:
    """Many different whole numbers are counts, though singles do grow with the dwell."""
    if not varies(column) or not (column.values > 0).all():
        return False
    numbers = column.values
    are_whole = (numbers == numbers.round()).all()
    are_counts = np.median(numbers) > (15 if are_whole else 1000) and not has_few_values(column)
    return not are_counts and not is_row_number(column) and numbers.max() > 1.01 * numbers.min()


def turns(column: Column) -> bool:
    """A mount that stands still reads back a little differently each time."""
    return has_numbers(column) and bool(np.ptp(_numbers(column)) > 0.3)


def could_be_angles(column: Column, is_headed: bool) -> bool:
    """Without a heading, they must step evenly, or be a few usual ones that come about equally often."""
    if not turns(column) or np.abs(numbers := _numbers(column)).max() > _MOST_DEG:
        return False
    degrees = np.degrees(numbers) if are_radians(numbers) else numbers
    if np.ptp(degrees) < _LEAST_SPAN_DEG:
        return False
    if is_headed:
        return True
    times = np.unique(degrees.round(), return_counts=True)[1]
    if steps_evenly(column):
        # Radians are told from a stage's millimetres by being whole or quarter degrees.
        return not are_radians(numbers) or _are_multiples(degrees, 1.25, within=0.1)
    # Two or three values are more often a pump's power or a run's number.
    are_usual = len(times) > 3 or _are_multiples(degrees - degrees[0], 11.25, within=2 * _READ_BACK_DEG)
    return bool(are_usual and len(times) <= _MOST_ANGLES and repeats(column) and times.max() <= 2 * times.min() + 2)


def could_be_plate(column: Column) -> bool:
    """A tomography's plates stand at a few multiples of 22.5°."""
    return turns(column) and repeats(column) and _are_multiples(_numbers(column), 22.5, within=_READ_BACK_DEG)


def _are_multiples(numbers: Array, step: float, within: float) -> bool:
    return bool(np.abs((numbers + step / 2) % step - step / 2).max() < within)


def are_radians(angles: Array) -> bool:
    """No fringe or Bell test spans only a few degrees."""
    return bool(np.abs(angles).max() <= 4 * np.pi + 0.01 and (angles != angles.round()).any())


def are_crossed(first: Column, second: Column) -> bool:
    """Tell whether one column steps through its values at each value of the other, as two photons' angles do."""
    rounded = [np.nan_to_num(each.values * 2).round() for each in (first, second)]
    settings = len(set(zip(*rounded, strict=True)))
    return repeats(first) and repeats(second) and settings >= 1.5 * max(len(set(each)) for each in rounded)


def is_error_of(column: Column, counts: Column) -> bool:
    """The error of a count is its square root."""
    roots = np.sqrt(np.abs(counts.values))
    return bool(np.mean(np.abs(column.values - roots) < 0.6 + 0.01 * roots) > 0.9 and np.nanmax(roots) > 5)


def is_product_of_singles(column: Column, others: Sequence[Column]) -> bool:
    """Accidentals that were worked out are in proportion to the product of two far larger columns."""
    total = np.nansum(column.values)
    large = [each.values for each in others if np.nansum(each.values) > 10 * total > 0 and varies(each)][:6]
    for first, second in combinations(large, 2):
        expected = np.nan_to_num(first * second)
        expected = expected * total / max(expected.sum(), 1e-300)
        rounding = 0.51 * (column.values == column.values.round()).all()
        if np.mean(np.abs(column.values - expected) <= rounding + 0.003 * expected) > 0.9:
            return True
    return False


def is_steady_count(column: Column) -> bool:
    """Tell whole numbers that scatter as the counts of a steady rate do, with a variance near their mean."""
    if not varies(column) or ((numbers := _numbers(column)) != numbers.round()).any():
        return False
    return bool(numbers.mean() > 3 and 0.5 * numbers.mean() < numbers.var() < 1.7 * numbers.mean())


def are_two_ports(first: Column, second: Column) -> bool:
    """Tell whether two columns share out one steady rate between them."""
    values = np.nan_to_num([first.values, second.values])
    return bool(values.sum(axis=0).std() < 0.3 * values.std(axis=1).min())
