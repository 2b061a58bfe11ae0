"""A progress bar that appears only once the work has proved to be long."""

import sys
import threading
import time
from typing import Any

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LOG_LINES = 30.0
_FORMAT = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} points, {remaining} left, {rate_noinv_fmt}"


class Progress:
    """Any thread may call `add`. A log gets a line now and then, in place of a moving bar."""

    def __init__(self, total: int, done: int, shown: bool) -> None:
        self._total, self._at_first, self._done = total, done, float(done)
        self._started = time.monotonic()
        self._due = self._started + _QUIET_SECONDS if shown and sys.stderr else float("inf")
        self._lock = threading.Lock()
        self._width = 0

    def add(self, points: float) -> None:
        with self._lock:
            self._done += points
            if (now := time.monotonic()) >= self._due and round(self._done) < self._total:
                self._draw(now)

    def close(self) -> None:
        with self._lock:
            self._due = float("inf")
            if self._width:
                print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)

    def _draw(self, now: float) -> None:
        from tqdm import tqdm

        stream: Any = sys.stderr
        elapsed, is_live = now - self._started, stream.isatty() or "ipykernel" in sys.modules
        line = tqdm.format_meter(
            round(self._done),
            self._total,
            elapsed,
            ncols=78,
            ascii=not str(getattr(stream, "encoding", "")).lower().startswith("utf"),
            unit="",
            unit_scale=self._total >= 1000,
            rate=(self._done - self._at_first) / elapsed,
            bar_format=_FORMAT,
        )
        print("\r" * is_live + line, end="" if is_live else "\n", file=stream, flush=True)
        self._width = len(line) * is_live
        self._due = now + (0.2 if is_live else min(elapsed, _SECONDS_BETWEEN_LOG_LINES))
