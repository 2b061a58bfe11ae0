"""Create or refresh .venv for environment.sh. Packages that already suit are left as they are."""

import contextlib
import fcntl
import shutil
import subprocess
import sys
import venv
from pathlib import Path


def succeeds(*command: str | Path) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def pip_for(python: Path) -> list[str | Path]:
    """The environment's own pip or, where Python comes without ensurepip, the system's."""
    if succeeds(python, "-m", "pip", "--version") or succeeds(python, "-m", "ensurepip"):
        return [python, "-m", "pip"]
    if succeeds(sys.executable, "-m", "pip", "--python", python, "--version"):
        return [sys.executable, "-m", "pip", "--python", python]
    sys.exit("This Python has no pip. On Debian or Ubuntu, run: apt-get install python3-venv")


def install(root: Path, extras: str) -> None:
    python = root / ".venv" / "bin" / "python"
    if not succeeds(python, "-c", "import sys; sys.exit(sys.version_info < (3, 11))"):
        venv.create(root / ".venv", clear=True, symlinks=True)
    if shutil.which("nvidia-smi") and succeeds("nvidia-smi", "--list-gpus"):
        extras += ",cuda"
    print(f"Installing jaxepi[{extras}] in {root / '.venv'}, once. This may take a few minutes.")
    quietly = ["--quiet", "--disable-pip-version-check"]
    command = [*pip_for(python), "install", *quietly, "--editable", f".[{extras}]"]
    sys.stdout.flush()
    if subprocess.run(command, cwd=root).returncode:
        sys.exit("The installation failed. Mend what pip reports above, and run the command again.")


def main(root: Path, stamp: Path, extras: str) -> None:
    # The jobs of an array may all start at once: one installs, and the others wait for it.
    with (root / "pyproject.toml").open("r+b") as project:
        with contextlib.suppress(OSError):  # Some network disks have no locks.
            fcntl.flock(project, fcntl.LOCK_EX)
        wanted = bytes(root) + b"\n" + project.read()
        ready = (stamp.parent / "bin" / "python").exists() and stamp.exists()
        if not ready or stamp.read_bytes() != wanted:
            install(root, extras)
            stamp.write_bytes(wanted)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
