import pytest


@pytest.fixture
def files():
    """Everything under a folder, with the files' bytes."""

    def read(folder):
        return {
            path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
            for path in folder.rglob("*")
        }

    return read
