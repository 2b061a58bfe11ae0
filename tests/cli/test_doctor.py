import os
import sys

import jax
import pytest

from jaxepi.cli.doctor import checks, gpus


def test_every_check_passes_here(jaxepi, monkeypatch, unoptimised):
    monkeypatch.setattr(checks, "_RUNS_ON_A_CPU", 64)
    status, out, err = jaxepi("doctor")
    assert (status, err) == (0, "") and out.count(" ok ") == len(checks.CHECKS)
    assert all(word in out for word in ("cores", "memory", "device", jax.__version__))


def test_a_wrong_answer_or_an_error_fails(jaxepi, monkeypatch):
    def wrong(runs):
        trial = checks._beverton_holt(8)
        return trial._replace(answer=trial.answer * (1 + 1e-8))

    monkeypatch.setattr(checks, "CHECKS", {"one": wrong, "two": lambda runs: 1 / 0})
    status, out, _ = jaxepi("doctor")
    assert status == 1
    assert all(text in out for text in ("WRONG", "FAILED ZeroDivisionError", "2 of 2 checks"))


@pytest.mark.skipif(sys.platform != "linux" or jax.default_backend() != "cpu", reason="no GPU")
@pytest.mark.parametrize(
    ("driver", "plugin", "environment", "reason"),
    [
        (True, None, {}, 'The extra "cuda" is not installed'),
        (True, "0.4.1", {}, "jax-cuda12-plugin is 0.4.1, but must be"),
        (True, jax.lib.__version__, {"JAX_PLATFORMS": "cpu"}, 'JAX_PLATFORMS asks for "cpu"'),
        (True, jax.lib.__version__, {"CUDA_VISIBLE_DEVICES": ""}, "hides every GPU"),
        (False, jax.lib.__version__, {}, "Install the driver"),
        (True, jax.lib.__version__, {}, "JAX could not open it"),
    ],
)
def test_why_a_gpu_is_not_used(jaxepi, tmp_path, monkeypatch, driver, plugin, environment, reason):
    card = tmp_path / "bus" / "0000:01:00.0"
    card.mkdir(parents=True)
    (card / "vendor").write_text("0x10de\n")
    (card / "class").write_text("0x030200\n")
    (tmp_path / "nvidia-smi").write_text(
        f"#!/bin/sh\necho 'GPU 0: Tesla T4 (UUID: GPU-1)'\nexit {0 if driver else 9}\n"
    )
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(gpus, "_PCI_DEVICES", card.parent)
    monkeypatch.setattr(
        gpus, "cuda_plugins", lambda: {"jax-cuda12-plugin": plugin} if plugin else {}
    )
    for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    status, out, _ = jaxepi("doctor", "--no-checks")
    assert status == 0 and reason in out
    assert f"{'GPU 0: Tesla T4' if driver else card.name}: not used" in out
    assert len(gpus.why_unused(environment.get("JAX_PLATFORMS", ""))) == 1
