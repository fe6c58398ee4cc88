"""The synthetic recordings are what they say they are."""

import numpy as np
import pytest

from koopjax._examples.recordings import KINDS, example
from koopjax._noise.sigma import resolve_sigma


@pytest.mark.parametrize("kind", KINDS)
def test_an_example_reads_back_without_warnings(kind, read_text):
    made = example(kind)
    record = read_text(made.text)
    noise = resolve_sigma(record, None)
    assert made.text.startswith("# Synthetic") and record.channels[:4] == ("V1", "V2", "V3", "V4")
    assert (record.warnings, record.dropped, noise.warnings) == ((), {}, ())
    assert record.dt == pytest.approx(1 / 30)
    np.testing.assert_allclose(record.values, made.record.values, rtol=1e-14)
    np.testing.assert_allclose(noise.sigma, made.sigma, rtol=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_an_example_has_the_modes_that_it_states(kind):
    made = example(kind, seed=1)
    values = made.record.values[int(30 * (made.event or 0)) :, :4]
    values = values - values.mean(axis=0)
    # Earlier samples are instruments that white sensor noise does not bias. The step is ten rows.
    step = np.linalg.solve(values[:-11].T @ values[1:-10], values[:-11].T @ values[11:])
    rates = 3 * np.log(np.linalg.eigvals(step))
    rates = rates[np.argsort(rates.imag)[2:]]
    error = np.sqrt(made.damping / (2 * np.pi * made.frequency * 600))  # the bound for ten ambient minutes
    assert (abs(-rates.real / abs(rates) - made.damping) < 4 * error).all()
    assert (abs(rates.imag / (2 * np.pi * made.frequency) - 1) < 4 * error).all()
