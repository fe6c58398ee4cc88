import itertools

import jax
import numpy as np
import pytest
from reference import ringdown

from koopjax._io.coerce import as_record
from koopjax._montecarlo.precision import milestones
from koopjax._noise.sigma import Noise
from koopjax._operator.prepare import prepare
from koopjax._options import Options
from koopjax._runtime import devices


@pytest.fixture
def gpu_chunk(monkeypatch):
    def chunk(count, rows=1001, channels=4, **options):
        monkeypatch.setattr(devices, "find_devices", lambda _: (jax.devices()[0],) * count)
        monkeypatch.setattr(devices, "platform_of", lambda _: "gpu")
        record, options = as_record(ringdown(rows, channels)), Options(memory="30GB", **options)
        with jax.enable_x64():
            return prepare(record, Noise(np.full(channels, 0.1), "given"), options).chunk

    return chunk


def computed(stops, stride):
    return sum(-(-(stop - start) // stride) * stride for start, stop in itertools.pairwise([0, *stops]))


@pytest.mark.parametrize("count", [1, 3, 8])
def test_every_gpu_works_and_little_is_wasted(gpu_chunk, count):
    for samples in (1000, 20_000, 131_073, 10**6 + 1, 10**9):
        chunk = gpu_chunk(count, samples=samples)
        assert (count - 1) * chunk < samples
        assert computed([samples], count * chunk) < 1.15 * samples


@pytest.mark.parametrize("count", [1, 8])
def test_a_run_to_a_precision_wastes_at_most_a_quarter(gpu_chunk, count):
    for precision, kurtosis in itertools.product(np.geomspace(0.001, 0.1, 17), (3, 4, 9)):
        checks = list(milestones(10**7, precision))
        last = next(stop for stop in checks if stop >= min((kurtosis - 1) / precision**2, 10**7))
        stride = count * gpu_chunk(count, precision=precision)
        assert last >= 0.75 * computed(checks[: checks.index(last) + 1], stride)


def test_a_gpu_chunk_of_a_long_record_holds_fewer_realizations(gpu_chunk):
    long, short = (gpu_chunk(1, rows, 24, sampler="direct", samples=10**6) for rows in (60_000, 600))
    assert 64 <= long <= short / 16
