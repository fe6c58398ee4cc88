import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings, which are not part of the repository."""
    folder = os.environ.get("KOOPJAX_TEST_DATA")
    if not folder:
        pytest.skip("KOOPJAX_TEST_DATA is not set to the folder of public recordings")
    return Path(folder)
