"""The one place where a user's file becomes text."""

import codecs
import locale
import os
import re
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from labctl.errors import InputError, quoted, suggest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit_bytes: int) -> str:
    """Read a file in any common encoding, with its line ends made ``\\n``."""
    return decode(path, read_bytes(path, limit_bytes))


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file.")
        with path.open("rb") as file:
            raw = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(raw) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes // 1_000_000} MB.")
    return raw


def decode(path: Path, raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not text in {error.encoding}. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"(?m)^```\w*$", "", text)  # Text pasted from a manual brings its fences.


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:400]
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        # Everything that carries meaning is ASCII except Φ and Ψ, which only the Greek page has.
        if re.search(rb"(?<![A-Za-z\x80-\xff])[\xd6\xd8\xf6\xf8][-+]", raw):
            return "cp1253"
        with suppress(UnicodeDecodeError):  # On Windows, the page that this PC's own programs save in.
            raw.decode(locale.getencoding())
            return locale.getencoding()
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"
    return "utf-8"


def bundled(package: str, pattern: str = "*.yaml") -> dict[str, Path]:
    """List the files that ship in a package, by name."""
    return {path.stem: path for path in sorted(Path(str(files(package))).glob(pattern))}


def locate(what: str, name: str | Path, package: str, beside: Path | None = None) -> Path:
    """Find a user's file, or else a bundled one of that name."""
    path = (beside or Path()) / Path(name).expanduser()
    if path.is_file():
        return path
    shipped = bundled(package)
    if str(name).lower() in shipped:
        return shipped[str(name).lower()]
    raise InputError(f"{quoted(name)} is neither a file nor a bundled {what}. {suggest(str(name), shipped)}")


def shell_word(path: Path | str, windows: bool = os.name == "nt") -> str:
    """Write a path so that it can be pasted into a command."""
    text = str(path)
    # A POSIX shell drops a backslash that is not quoted.
    if re.fullmatch(r"[\w@+=:./\\-]+" if windows else r"[\w@+=:./-]+", text):
        return text
    if windows or not re.search(r'["$`!\\]', text):
        return f'"{text}"'  # cmd.exe knows no other quotes.
    return "'" + text.replace("'", "'\"'\"'") + "'"
