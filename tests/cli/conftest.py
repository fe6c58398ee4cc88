import math
import shlex
import subprocess
import sys
from types import SimpleNamespace

import pytest
from pmu import write_pmu

from koopjax._cli import watcher
from koopjax._cli.main import main

# `koopjax`, but with a checkpoint five times a second.
LAUNCHER = """
from koopjax._cli import main, process
process.use_compilation_cache()
from koopjax._montecarlo import checkpointer as journal
journal._SECONDS_BETWEEN_SAVES = 0.2
{prelude}
main.run()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    write_pmu(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(capsys, monkeypatch):
    """Run a command line in this process, with no progress however busy the machine is."""
    monkeypatch.setattr(watcher, "_QUIET_SECONDS", math.inf)

    def run(line):
        status = main(shlex.split(line))
        out, error = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, error=error)

    return run


@pytest.fixture
def start(environment):
    """Start a command line as a process of its own."""
    started = []

    def launch(line, devices=1, prelude=""):
        words = [sys.executable, "-c", LAUNCHER.format(prelude=prelude), *shlex.split(line)]
        variables = environment | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(words, env=variables, **pipes))
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()
