"""The few runs and campaigns that pages are following, so that each look costs only what was added since."""

import threading
from pathlib import Path
from typing import Any

from labctl.live.state import Live

_MOST = 6


class Followed:
    def __init__(self) -> None:
        self._lives: dict[tuple[Path, int], Live] = {}
        self._lock = threading.Lock()

    def state(self, path: Path) -> dict[str, Any]:
        # A folder may have been deleted, and its number given to a new run.
        manifest = next((file for name in ("run.json", "campaign.json") if (file := path / name).exists()), path)
        key = path, manifest.stat().st_mtime_ns
        with self._lock:
            self._lives[key] = live = self._lives.pop(key, None) or Live(path)
            if len(self._lives) > _MOST:
                del self._lives[next(iter(self._lives))]
            return live.state()
