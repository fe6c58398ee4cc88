"""The built wheel holds everything that the command needs."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder


@pytest.mark.slow
def test_the_wheel_runs_a_shipped_study_outside_the_checkout(folder, environment):
    (wheel,) = WheelBuilder(str(Path(__file__).parents[2])).build(
        directory=str(folder), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
        assert {"koopjax/_report/report.html.j2", "koopjax/py.typed"} <= set(archive.namelist())
    script = "import koopjax._cli.main as main; print(main.__file__); main.run()"
    words = [sys.executable, "-c", script, "validate", "three_bus", "--samples", "500", "--no-report"]
    variables = environment | {"PYTHONPATH": str(folder / "site")}
    done = subprocess.run(words, env=variables, capture_output=True, text=True, check=True)
    assert done.stdout.startswith(str(folder / "site"))
    assert "500 realizations" in done.stdout
