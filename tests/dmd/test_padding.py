"""Padding lets records of different lengths share a program, and changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import stirred

from koopjax._dmd.expansion import expand
from koopjax._dmd.fits.base import Solvers
from koopjax._dmd.model import Model
from koopjax._dmd.problem import pose_problem
from koopjax._dmd.snapshots import padded, padded_to, snapshots
from koopjax._noise.distribution import Student
from koopjax._noise.layout import Sensors
from koopjax._runtime.compiling import run_compiled
from koopjax._theory import finite_sample
from koopjax._theory.closed_form import plain_covariance
from koopjax._theory.gram import covariance_of, propagation

SIGMA = np.array([0.05, 0.08])
FILTERED = Sensors(taps=np.array([[0.8, 0.6], [0.6, -0.8]]), group=np.array([0, 1]))


def theory(model, data, sigma):
    """Return the observed and mean operators, and enough of the variance to pass through every sum."""
    if model.has_closed_form:
        expansion = expand(model, data, sigma)
        transform = expansion.transform
        u = transform.left[0]
        v = transform.right[:, -1]
        variance = plain_covariance(model, expansion, data, sigma)(u, v, u, v)
        variance = finite_sample.corrected_plain_variance(
            model, expansion, data, jnp.full_like(transform.mean, variance)
        )
        return expansion.observed.operator, transform.mean, variance

    problem = pose_problem(model, data, sigma)
    fit, transform, *_ = problem.posed

    def element(change):
        return transform.left[0] @ fit.deviation(model, change, Solvers())[0] @ transform.right[:, -1]

    covariance = covariance_of(model, problem.features, data)
    terms = propagation.variance_terms(element, problem.zero_change, covariance)
    variance = finite_sample.corrected_variance(
        model, problem, data, jnp.full_like(transform.mean, terms.sum())
    )
    return problem.observed.operator, transform.mean, terms, variance


def case(name, model, starts, sensors=None, quick=False):
    return pytest.param(model, starts, sensors, id=name, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "starts", "sensors"),
    [
        case("plain", Model(noise="independent"), [0], quick=True),
        case("squares, gaps, trend", Model("quadratic", detrend="linear"), [0, 50]),
        case("delays, rank", Model(delays=3, rank=3, estimator="noise-corrected"), [0]),
        case(
            "a dictionary that is not finite at zero, filters, heavy tails",
            Model(jnp.log, delays=2, coloured=True, distribution=Student(6)),
            [0, 50, 52],
            FILTERED,
        ),
    ],
)
def test_the_theory_does_not_depend_on_the_padding(model, starts, sensors):
    data = snapshots(model, stirred(90, 2) + 5, starts, sensors)
    longer = padded_to(data, len(data.values) + 38, len(data.pair_starts) + 38)
    exact, with_padding = (run_compiled(theory, (model,), (given, SIGMA), work=0) for given in (data, longer))
    for expected, found in zip(exact, with_padding, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def shapes(model, rows, starts=(0,), sampled_rows=False, channels=4):
    data = padded(model, snapshots(model, np.zeros((rows, channels)), starts), sampled_rows)
    return tuple(map(np.shape, jax.tree.leaves(data)))


def test_records_of_different_lengths_get_the_same_shapes():
    assert len({shapes(Model(), rows) for rows in range(600, 4801, 350)}) == 1
    assert len({shapes(Model(delays=10, rank=10), rows, channels=22) for rows in (1600, 1799, 2000)}) == 1
    split = Model(delays=3, detrend="mean", distribution=Student(5))
    assert shapes(split, 1000, (0, 100), True) == shapes(split, 990, (0, 700), True)


def test_padding_wastes_at_most_an_eighth_where_rows_are_dear():
    for rows in np.geomspace(10, 200_000, 40).astype(int).tolist():
        assert rows <= shapes(Model(), rows, sampled_rows=True)[0][0] <= 1.125 * rows
    assert shapes(Model(), 60_000, channels=48)[0][0] <= 1.125 * 60_000
