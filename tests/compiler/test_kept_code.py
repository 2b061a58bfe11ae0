"""Machine code on disk is used again only for the same program, processor and compiler."""

import jax
import numpy as np
import pytest

from jaxepi.compiler import cpu as kernel
from jaxepi.compiler import objects

X = np.arange(4, dtype=np.float32)


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "kernels"))
    yield tmp_path / "kernels"
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.fixture
def compiles(across_points, folder, monkeypatch):
    """Checks that x → a x + 1 is right, and says whether it had to be compiled."""
    made, make = [], objects._compiled
    monkeypatch.setattr(objects, "_compiled", lambda *a: made.append(1) or make(*a))

    def run(a=2.0, **options):
        made.clear()
        (found,) = across_points(lambda x: a * x + 1, X, **options)
        assert np.array_equal(found, a * X + 1)
        return bool(made)

    return run


def test_whatever_decides_the_code_is_in_its_key(compiles, monkeypatch):
    assert [compiles(), compiles(), compiles(3.0), compiles(optimised=False)] == [1, 0, 1, 1]
    name, features = kernel._processor()
    for patch in (
        (kernel, "_processor", lambda: (name, features.rpartition(",")[0])),
        (kernel, "_processor", lambda: ("generic", features)),
        (objects.llvmlite, "__version__", "another"),
    ):
        with monkeypatch.context() as changed:
            changed.setattr(*patch)
            assert compiles()
    assert not compiles()


def test_a_damaged_or_misplaced_file_is_replaced(compiles, folder):
    compiles(3.0)
    (other,) = folder.glob("jaxepi-*")
    compiles()
    (path,) = set(folder.glob("jaxepi-*")) - {other}
    good = path.read_bytes()
    for bad in (b"", good[:-9], good[:-1] + b"!", other.read_bytes()):
        path.write_bytes(bad)
        assert compiles() and not compiles()


def test_a_folder_that_cannot_be_made_is_done_without(compiles, folder):
    folder.touch()
    assert compiles() and compiles()
