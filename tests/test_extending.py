"""Follows docs/extending.md: each of its examples is put in a file, registered in one line, and used."""

import importlib.util
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import assert_same_law, assert_theory_holds, least_squares, ringdown

import koopjax
from koopjax._dmd.estimators import ESTIMATORS
from koopjax._montecarlo.statistics import STATISTICS
from koopjax._noise import distribution

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
VALUES = ringdown(301, 2)


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Return a function that imports a class from a file holding the page's example of it."""

    def load(name):
        (code,) = (
            block for block in re.findall(r"```python\n(.*?)```", PAGE, re.S) if f"class {name}" in block
        )
        path = tmp_path / f"{name}.py"
        path.write_text(code, encoding="utf-8")
        spec = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, name, module)
        spec.loader.exec_module(module)
        return getattr(module, name)

    return load


@pytest.mark.slow
def test_a_new_estimator_gets_a_monte_carlo_and_a_theory(example, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "half-corrected", example("HalfCorrected")())
    sigma = 0.1

    def by_numpy(values):
        x = values[:-1]
        return np.linalg.solve(x.T @ x - len(x) * sigma**2 / 2 * np.eye(2), x.T @ values[1:])

    result = koopjax.validate(VALUES, sigma, estimator="half-corrected", samples=10_000)
    np.testing.assert_allclose(result.operator, by_numpy(VALUES), atol=1e-12)
    noise = sigma * np.random.default_rng(0).normal(size=(4000, *VALUES.shape))
    assert_same_law(result, np.array([by_numpy(VALUES + each) for each in noise]))
    assert_theory_holds(result)


def test_a_new_statistic_is_accumulated_resumed_and_stored(example, monkeypatch, tmp_path):
    monkeypatch.setitem(STATISTICS, "radius", example("SpectralRadius"))
    undamped = VALUES * np.exp(0.003 * np.arange(301))[:, None]
    koopjax.validate(undamped, 0.002, samples=200, checkpoint=tmp_path / "run")
    result = koopjax.validate(undamped, 0.002, samples=500, checkpoint=tmp_path / "run")
    result.save(tmp_path / "saved")

    radius = np.abs(np.linalg.eigvals(result.draws)).max(axis=1)
    assert len(radius) == 500
    assert 0 < np.mean(radius > 1) < 1
    found = koopjax.load(tmp_path / "saved").statistics["radius"]
    np.testing.assert_allclose(found.mean, [radius.mean(), np.mean(radius > 1)], rtol=1e-12)
    np.testing.assert_allclose(found.variance[0], radius.var(ddof=1), rtol=1e-8)
    swept = koopjax.sweep(undamped, sigmas=[0.1, 0.002], samples=500)
    np.testing.assert_allclose(swept.statistics["radius"].mean[1], found.mean, rtol=1e-12)


@pytest.mark.slow
def test_a_new_distribution_gets_a_monte_carlo_and_a_theory(example, monkeypatch):
    triangular = example("Triangular")
    monkeypatch.setattr(distribution, "DISTRIBUTIONS", [*distribution.DISTRIBUTIONS, triangular])
    result = koopjax.validate(VALUES, 0.5, distribution="triangular", samples=10_000)
    noise = 0.5 * np.random.default_rng(0).triangular(-(6**0.5), 0, 6**0.5, size=(4000, *VALUES.shape))
    assert_same_law(result, np.array([least_squares(each[:-1], each[1:]) for each in VALUES + noise]))
    assert_theory_holds(result)
    moments = [np.mean((noise / 0.5) ** power) for power in (4, 6, 8)]
    np.testing.assert_allclose(triangular().moments(301), moments, rtol=0.02)
