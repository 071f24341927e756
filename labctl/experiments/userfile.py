"""The user's own file: loading it, noticing that it has changed, and showing its errors.

Only starting and resuming load it.
"""

import ast
import hashlib
import inspect
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from labctl.errors import InputError, LabctlError
from labctl.files.python import code_of, importing_beside, parse

_PREFIX = "labctl_user_"  # of the modules made here
_loading = threading.local()


class _OpensBench(BaseException):
    """The file is also a script that takes data, which loading it must not do."""


def check_not_loading() -> None:
    if getattr(_loading, "depth", 0):
        raise _OpensBench


def origin_of(function: Callable[..., Any]) -> tuple[Path | None, str]:
    """Return the file that a function can be loaded from again, if there is one, and the code that it stands in."""
    function = inspect.unwrap(function)
    path = Path(function.__code__.co_filename).resolve()
    if path.suffix.lower() == ".py" and path.is_file() and "<locals>" not in function.__qualname__:
        return path, code_of(path)
    with suppress(OSError):
        return None, inspect.getsource(function)
    return None, function.__code__.co_code.hex()


def is_loaded(function: Callable[..., Any]) -> bool:
    """Tell a function that labctl has loaded from one that the user's own program holds."""
    return str(function.__module__).startswith(_PREFIX)


def digest_of(code: str) -> str:
    return hashlib.sha256(code.encode(errors="replace")).hexdigest()


def load(path: Path, code: str) -> ModuleType:
    """Run a file as a fresh module, leaving out the part of it that opens a bench and uses the results."""
    module = ModuleType(f"{_PREFIX}{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    tree, is_script = parse(path, code), False
    futures = [each for each in tree.body if isinstance(each, ast.ImportFrom) and each.module == "__future__"]
    _loading.depth = getattr(_loading, "depth", 0) + 1
    try:
        with importing_beside(path):
            for statement in tree.body:
                if is_script and not _is_harmless(statement):
                    continue
                try:
                    exec(compile(ast.Module([*futures, statement], []), path, "exec"), vars(module))
                except _OpensBench:
                    is_script = True
                except NameError:
                    if not is_script:  # After the script, such a line only wanted its results.
                        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} cannot be loaded.\n{own_traceback(error)}") from error
    finally:
        _loading.depth -= 1
    return module


def _is_harmless(statement: ast.stmt) -> bool:
    """Tell an import, a definition or a constant from a line that may do something, such as open a file."""
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        return not any(isinstance(node, ast.Call) for node in ast.walk(statement))
    return isinstance(statement, ast.Import | ast.ImportFrom | ast.FunctionDef | ast.ClassDef)


def own_traceback(error: BaseException) -> str:
    """Return a traceback without labctl's own frames."""
    told = traceback.TracebackException.from_exception(error)
    told.stack[:] = own_frames(error)
    return "".join(told.format()).rstrip()


def own_frames(error: BaseException) -> list[traceback.FrameSummary]:
    frames = traceback.walk_tb(error.__traceback__)
    modules = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    summaries = traceback.extract_tb(error.__traceback__)
    return [each for each, module in zip(summaries, modules, strict=True) if module not in ("labctl", "contextlib")]


def code_to_resume(path: Path) -> str:
    if not path.is_file():
        raise InputError(
            f"{path}, from which this run began, is gone. "
            "Put it back: code.txt in the folder of the run or the campaign has its text."
        )
    return code_of(path)


def check_unchanged(where: Path | str, code: str, digest: str | None) -> None:
    if digest and digest_of(code) != digest:
        raise InputError(
            f"{where} has changed since this began, so it might not go on in the same way. Nothing was altered. "
            "Start it afresh, or undo the change: code.txt in the folder of the run or the campaign has the old text. "
            "If you have only mended a mistake, labctl resume --edited goes on with a single run."
        )


def explained(error: BaseException, name: str, folder: Path) -> LabctlError:
    kept = f"The motors are stopped, and all that {name} has measured is in {folder}."
    kept += " If you mend its file, resume with --edited."
    if isinstance(error, LabctlError) and (frames := own_frames(error)):
        return type(error)(f"{frames[-1].filename}:{frames[-1].lineno}: {error} {kept}", cause=error.cause)
    cause = f"{name} failed with {type(error).__name__}: {error}"
    return LabctlError(f"{name} failed.\n{own_traceback(error)}\n{kept}", cause=cause)
