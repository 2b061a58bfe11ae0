"""The set-up scripts, in a copy of the checkout whose .venv holds a stand-in for Python."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"
pytestmark = pytest.mark.skipif(os.name != "posix", reason="the scripts need a POSIX shell")


@pytest.fixture
def root(tmp_path):
    root = tmp_path.resolve() / "a checkout"
    shutil.copytree(SCRIPTS, root / "scripts")
    (root / "pyproject.toml").write_text("[project]\n")
    python = root / ".venv" / "bin" / "python"
    python.parent.mkdir(parents=True)
    python.write_text(
        '#!/bin/sh\necho "$@"\ncase "$*" in *install*) [ ! -e offline ] ;; *fail) exit 2 ;; esac\n'
    )
    python.chmod(0o755)
    return root


def call(script, *words):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path}
    return subprocess.run([script, *words], capture_output=True, text=True, env=environment)


def test_the_environment_is_refreshed_only_when_the_project_changes(root):
    first = call(root / "scripts" / "jaxepi", "run", "x.toml")
    assert "pip install" in first.stderr and first.stdout == "-P -m jaxepi run x.toml\n"
    second = call(root / "scripts" / "jaxepi", "fail")
    assert (second.returncode, second.stderr) == (2, "")
    (root / "pyproject.toml").write_text("[project]\ndependencies = []\n")
    assert "pip install" in call(root / "scripts" / "jaxepi").stderr


def test_the_environment_of_the_tests_serves_the_program_too(root):
    tests = call(root / "scripts" / "test", "-k", "spec")
    assert ".[dev" in tests.stderr and tests.stdout.startswith("-m pytest")
    assert call(root / "scripts" / "jaxepi").stderr == ""


def test_a_failed_installation_is_tried_again(root):
    (root / "offline").touch()
    failed = call(root / "scripts" / "jaxepi")
    assert (failed.returncode, failed.stdout) == (1, "") and "installation failed" in failed.stderr
    (root / "offline").unlink()
    assert "pip install" in call(root / "scripts" / "jaxepi").stderr
