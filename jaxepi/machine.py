"""The cores and memory that this process may use, within the limits of a job or a container."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
# A control group's limit and use in versions 2 and 1, and the prefix of its figures in memory.stat.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_NO_LIMIT = 2**60


def usable_cores() -> int:
    """A quota of 1.5 cores counts as 2."""
    pinned = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min([pinned or 1, *map(math.ceil, _cpu_quotas())]), 1)


def free_memory() -> int:
    """The bytes that can still be filled before the machine swaps or the job is killed."""
    left = (limit - used for limit, used in _memory_limits())
    return max(min([psutil.virtual_memory().available, *left]), 0)


def total_memory() -> int:
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _memory_limits())])


def _cpu_quotas() -> Iterator[float]:
    for group in _control_groups(_PROCESS, "cpu"):
        words = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            yield int(words[0]) / int(words[1])


def _memory_limits() -> Iterator[tuple[int, int]]:
    """Each limit, and how much of it is in use. Cached files give way, so they do not count."""
    for group in _control_groups(_PROCESS, "memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            limit = _number(group / limit_file)
            if limit is not None and limit < _NO_LIMIT:
                words = _words(group / "memory.stat")
                figures = dict(zip(words[::2], words[1::2], strict=False))
                cached = sum(int(figures.get(f"{prefix}{k}active_file", 0)) for k in ("", "in"))
                yield limit, max((_number(group / use_file) or 0) - cached, 0)


@functools.cache
def _control_groups(process: Path, controller: str) -> list[Path]:
    """The folders of the process's group and of those above it, whose limits all apply."""
    memberships = [line.split(":", 2) for line in _text(process / "cgroup").splitlines()]
    folders = []
    for line in _text(process / "mountinfo").splitlines():
        place, _, kind = (part.split() for part in line.partition(" - "))
        unified = kind[:1] == ["cgroup2"]
        if not unified and not (kind[:1] == ["cgroup"] and controller in kind[-1].split(",")):
            continue
        for _, controllers, name in memberships:
            if ("" if unified else controller) in controllers.split(","):
                # A container mounts its own group, and may still be told the host's name for it.
                own, root = PurePosixPath(name), place[3]
                below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                folders += [Path(place[4], group) for group in (below, *below.parents)]
    return folders


def _number(path: Path) -> int | None:
    text = _text(path).strip()
    return int(text) if text.isdecimal() else None


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def cache_folder() -> Path:
    """Where jaxepi keeps what it could work out again."""
    named = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(named or os.path.expanduser(usual), "jaxepi")
