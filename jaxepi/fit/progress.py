"""A line that says what a long fit is doing. No fit knows in advance how much work it needs."""

import sys
from typing import Any, Self

_QUIET_SECONDS, _SECONDS_BETWEEN_LOG_LINES = 5, 30


class FitProgress:
    """Any thread may report. A log gets a line now and then, in place of a moving one."""

    def __init__(self, shown: bool = False) -> None:
        self._bar: Any = None
        self._shown = shown and bool(sys.stderr)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def stage(self, text: str) -> None:
        if self._shown and self._bar is None:
            from tqdm import tqdm

            live = sys.stderr.isatty() or "ipykernel" in sys.modules
            self._bar = tqdm(
                bar_format="{desc}: {n:,} likelihoods in {elapsed}" + "\n" * (not live),
                delay=_QUIET_SECONDS if live else _SECONDS_BETWEEN_LOG_LINES,
                mininterval=0.2 if live else _SECONDS_BETWEEN_LOG_LINES,
                maxinterval=float("inf"),
                leave=not live,
            )
        if self._bar is not None:
            self._bar.set_description_str(text.capitalize()[:1] + text[1:], refresh=False)

    def add(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)
