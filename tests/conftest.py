import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("GLRL_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    """The folder of third-party data, which is not part of this repository."""
    if not DATA.is_dir():
        pytest.skip("third-party data not found: set GLRL_DATA to its folder")
    return DATA
