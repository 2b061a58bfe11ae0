"""JAX's threads do not survive a fork, so a forked process that needs them would wait for ever."""

import os
import sys
import threading

from jaxepi.errors import InputError

_lost_threads = False


def watch_for_forks() -> None:
    global _lost_threads
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)
    # The fork may have come before this import. Then only Python's own threads are left.
    if jax_has_started() and os.path.isdir("/proc/self/task"):
        _lost_threads = len(os.listdir("/proc/self/task")) <= threading.active_count()


def jax_has_started() -> bool:
    """Whether JAX has opened its devices. Its own function for this takes a lock."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def check_not_forked() -> None:
    if _lost_threads:
        raise InputError(
            "This process was forked from one that had already used JAX, which cannot compute "
            'after a fork. Start processes with multiprocessing.get_context("spawn"), or do '
            "without them: one sweep uses every core, and workers=N starts processes safely."
        )


def _note_fork() -> None:
    global _lost_threads
    _lost_threads = jax_has_started()
