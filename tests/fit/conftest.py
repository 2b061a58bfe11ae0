import os
from pathlib import Path

import pytest


@pytest.fixture
def field_data():
    if "JAXEPI_DATA" not in os.environ:
        pytest.skip("JAXEPI_DATA is not set")
    return Path(os.environ["JAXEPI_DATA"])


@pytest.fixture
def examples():
    return Path(__file__).parents[2] / "examples"
