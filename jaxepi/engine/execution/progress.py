"""A progress bar that appears only once the work has proved to be long."""

import sys
import threading
from time import monotonic
from typing import Any

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_LOG_LINES = 30.0
_FORMAT = "{percentage:3.0f}%|{bar}| {n:,.0f}/{total:,} points, {remaining} left"


class Progress:
    """Any thread may call `add`. A log gets a line now and then, in place of a moving bar."""

    def __init__(self, total: int, done: int, shown: bool) -> None:
        self._total, self._done = total, float(done)
        self._due = monotonic() + _QUIET_SECONDS if shown and sys.stderr else float("inf")
        self._first: tuple[float, float] | None = None
        self._lock = threading.Lock()
        self._width = 0
        if shown and 0 < done < total:
            print(f"Resuming: {done:,} of {total:,} points are already done.", file=sys.stderr)

    def add(self, points: float) -> None:
        with self._lock:
            now = monotonic()
            self._done += points
            if self._first is None:
                # The pace is measured from here, as compiling would spoil it.
                self._first, self._due = (now, self._done), max(self._due, now + 0.5)
            if now >= self._due and self._done < self._total - 1e-3:
                self._draw(now, now - self._first[0], self._done - self._first[1])

    def close(self) -> None:
        with self._lock:
            self._due = float("inf")
            if self._width:
                print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)

    def _draw(self, now: float, elapsed: float, points: float) -> None:
        from tqdm import tqdm

        stream: Any = sys.stderr
        is_live = stream.isatty() or "ipykernel" in sys.modules
        line = tqdm.format_meter(
            self._done,
            self._total,
            elapsed,
            ncols=78,
            ascii=not str(getattr(stream, "encoding", "")).lower().startswith("utf"),
            rate=points / elapsed,
            bar_format=_FORMAT,
        )
        print("\r" * is_live + line, end="" if is_live else "\n", file=stream, flush=True)
        self._width = len(line) * is_live
        self._due = now + (0.2 if is_live else min(2 * elapsed, _SECONDS_BETWEEN_LOG_LINES))
