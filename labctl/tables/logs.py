"""Logs that name each value on every line, as in ``X = 45 deg, Y = 22.5 deg  rate: 2560``."""

import re
from collections import Counter
from operator import itemgetter
from pathlib import Path

from labctl.errors import InputError
from labctl.tables.grid import HEADER_WITHIN, Grid, is_numeric
from labctl.tables.headings import UNITS, letter, projector

Line = tuple[int, str]

_NAMES_A_VALUE = re.compile(r"[^\W\d]\w*[)\]]?\s*[=:]\s*[-+−]?\.?\d")
# A colon or a comma between digits belongs to a time or a number.
_WORD = re.compile(r"[^\s=;|:,]+(?:(?<=\d)[:,]\d[^\s=;|:,]*)*")
_GLUED_UNIT = re.compile(r"(?<=\d)(?=°|deg)")
_LONGEST = 1000  # characters in a line


def log_grid(path: Path, lines: list[Line]) -> Grid | None:
    """The words that every line shares become the headings. Any other text gives None."""
    sample = [line for _, line in lines[-HEADER_WITHIN:] if len(line) < _LONGEST]
    if not (named := [_words(line) for line in sample if named_values(line)]):
        return None
    wording, times = Counter(map(_wording, named)).most_common(1)[0]
    if times < 3 or 3 * times < len(sample) or not 2 <= wording.count("") < len(wording):
        return None
    if 2 * max(map(named_values, sample)) < wording.count("") - 1:  # It is a table with a remark such as T=20.
        return None
    headings, places, name = list[str](), [], ""
    for n, word in enumerate(wording):
        if not word:
            headings.append(name.strip() or f"column {len(headings) + 1}")
            places.append(n)
            name = ""
        elif places[-1:] == [n - 1] and re.fullmatch(UNITS, word, re.IGNORECASE):
            headings[-1] += f" ({word})"
        else:
            name += f" {word}"
    # A line with one bad value is kept, so that the value is named.
    fixed_in = itemgetter(*(n for n, word in enumerate(wording) if word))
    values_in = itemgetter(*places)
    words_of_all, rows, strays = fixed_in(wording), [], []
    for number, line in lines:
        words = _words(line[:_LONGEST])  # Any further words are a remark.
        if len(words) >= len(wording) and fixed_in(words) == words_of_all:
            rows.append((number, list(values_in(words))))
        elif rows and 2 * sum(map(is_numeric, words)) >= len(places):
            strays.append(number)
    if strays and strays[0] < rows[-1][0]:
        raise InputError(f"{path}:{strays[0]}: this line is not worded as the others are. Mend it, or put # before it.")
    return Grid(path, [(rows[0][0], headings), *rows], has_points=True, delimiter=" ")


def named_values(line: str) -> int:
    return len(_NAMES_A_VALUE.findall(line[:_LONGEST]))


def _words(line: str) -> list[str]:
    line = line.rstrip().removesuffix(")")  # as after (corrected: 2560)
    return _WORD.findall(_GLUED_UNIT.sub(" ", line) if "deg" in line or "°" in line else line)


def _wording(words: list[str]) -> tuple[str, ...]:
    """Blank out a line's values. A lone A or R before a number is a name."""
    is_number = [is_numeric(word) or bool(re.fullmatch(r"\d[\d:./T-]+", word)) for word in words] + [False]
    return tuple(
        "" if is_number[n] or projector(word) or (letter(word) and not is_number[n + 1]) else word
        for n, word in enumerate(words)
    )
