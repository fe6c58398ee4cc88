"""Budgets against optima known in closed form, and against independent variances."""

import numpy as np
import pytest
from modal.driven import DT, oscillators, sensed, size
from modal.ringdowns import SYSTEMS, Ringdown
from scipy import optimize, signal, stats

import koopjax

Z = stats.norm.ppf(0.975)
SIZES = np.array([1.0, 0.5, 0.2])
ONE_MODE = Ringdown((0.5,), (0.05,), (tuple(SIZES),), rows=200, dt=1 / 15)
TODAY = 0.05
# The channels are copies of one signal, so the information is Σ (size / sigma)² over this variance.
UNIT_VARIANCE = ONE_MODE.bound(np.ones(3))[:, 0] ** 2 * np.sum(SIZES**2)


def half_width(sigma, quantity=1):
    return Z * np.sqrt(UNIT_VARIANCE[quantity] / np.sum((SIZES / sigma) ** 2))


def plan(**options):
    return koopjax.budget(ONE_MODE.clean, ONE_MODE.dt, TODAY, **{"samples": 0, **options})


def test_only_the_best_buy_is_improved():
    # Price and information are both linear in 1/σ², so the optimum is a corner: the most size² per cost.
    best = np.array([TODAY, TODAY / 5, TODAY])
    found = plan(half_width=half_width(best), costs="8,1,1")
    np.testing.assert_allclose(found.sigma, best, rtol=1e-3)
    np.testing.assert_allclose(found.share, SIZES**2 / np.sum(SIZES**2), rtol=1e-5)
    assert found.present == pytest.approx(half_width(TODAY), rel=1e-5)
    assert found.uniform_scale == pytest.approx(half_width(best) / half_width(TODAY), rel=1e-5)
    assert found.feasible and found.confirmed is None
    assert found.wanted * (1 - 1e-5) < found.achieved <= found.wanted


def test_the_next_best_buy_takes_over_at_a_bound():
    best = np.array([0.02, 0.03, 0.08])
    found = plan(half_width=half_width(best, 0), target="frequency", min_sigma=0.02, max_sigma="0.08")
    np.testing.assert_allclose(found.sigma, best, rtol=2e-3)


def test_a_target_out_of_reach_gives_the_best_there_is():
    found = plan(half_width=half_width(0.001), min_sigma="x0=0.01,*=0.02")
    assert not found.feasible
    np.testing.assert_allclose(found.sigma, [0.01, 0.02, 0.02])
    assert found.achieved == pytest.approx(half_width(found.sigma), rel=1e-5)
    assert "cannot be met" in str(found) and "min_sigma" in found.warnings[-1]


def test_a_target_already_met_loosens_the_sensors():
    found = plan(half_width=half_width(3 * TODAY))
    assert (found.sigma > TODAY).all() and "already meet" in str(found)
    assert half_width(found.sigma) == pytest.approx(found.wanted, rel=1e-4)


@pytest.mark.parametrize("samples", [0, 20])
def test_sensors_that_would_lose_the_mode_are_warned_of(samples, tmp_path):
    assert not plan(half_width=half_width(3 * TODAY)).warnings
    found = plan(half_width=0.2, samples=samples)
    assert "lost in the noise" in found.warnings[-1] and not found.confirmed and "inf" not in found.describe()
    found.save(tmp_path)
    assert str(koopjax.load(tmp_path)) == str(found)


@pytest.mark.slow
def test_several_modes_against_another_optimizer_and_the_monte_carlo(tmp_path):
    system = SYSTEMS["close modes"]
    today = np.array([0.02, 0.03, 0.02])

    def width(x):
        return Z * system.bound(today * np.exp(x))[1, 1]

    wanted = width(np.zeros(3)) / 2
    reference = optimize.minimize(
        lambda x: np.log(np.exp(-2 * x).sum()),
        np.full(3, -0.7),
        bounds=[(-5, 0)] * 3,
        constraints={"type": "ineq", "fun": lambda x: np.log(wanted / width(x))},
        options={"eps": 1e-4},
    )
    found = koopjax.budget(system.clean, system.dt, today, half_width=wanted, near=0.66, samples=150)
    assert "0.66 Hz" in found.subject
    assert width(np.log(found.sigma / today)) == pytest.approx(wanted, rel=1e-4)
    assert np.sum((today / found.sigma) ** 2) == pytest.approx(np.exp(reference.fun), rel=2e-3)
    assert found.confirmed and abs(found.simulated - wanted) < 3.5 * found.simulated_error

    found.save(tmp_path)
    loaded = koopjax.load(tmp_path)
    assert str(loaded) == str(found) and "Monte Carlo" in str(found)
    np.testing.assert_array_equal(loaded.sigma, found.sigma)


def test_correlated_noise():
    correlation = np.array([[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]])

    def width(sigma):
        return Z * np.sqrt(UNIT_VARIANCE[1] / (SIZES / sigma @ np.linalg.solve(correlation, SIZES / sigma)))

    wanted = width(TODAY) / 2
    found = koopjax.budget(ONE_MODE.clean, ONE_MODE.dt, TODAY**2 * correlation, half_width=wanted, samples=0)
    assert found.present == pytest.approx(2 * wanted, rel=1e-5)
    assert width(found.sigma) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_an_element_of_k_against_its_interior_optimum():
    # On a noise-free linear record, Var K[i, j] = (X'X)⁻¹_ii (σ_j² + Σ_c K_cj² σ_c²) for small independent
    # noise. With that written Σ b_c σ_c², the cheapest σ_c² is proportional to √(cost_c / b_c).
    values = Ringdown((1.5,), (0.002,), ((1, 0.5j),), rows=2000).clean
    x = values[:-1]
    y = values[1:]
    weights = np.linalg.inv(x.T @ x)[0, 0] * (np.eye(2)[1] + np.linalg.lstsq(x, y)[0][:, 1] ** 2)
    costs = np.array([1.0, 3.0])
    best = 1e-4 * (costs / weights * weights[0]) ** 0.25
    wanted = Z * np.sqrt(weights @ best**2)
    found = koopjax.budget(
        values,
        sigma=1e-3,
        target="operator",
        elements="x0:x1",
        half_width=wanted,
        costs=costs,
        noise="independent",
        samples=4000,
    )
    np.testing.assert_allclose(found.sigma, best, rtol=5e-3)
    np.testing.assert_allclose(found.share, weights / weights.sum(), atol=2e-3)
    assert found.subject == "K[0, 1]"
    assert found.confirmed and abs(found.simulated - wanted) < 3.5 * found.simulated_error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"half_width": None}, "Give the wanted half_width"),
        ({"half_width": 3}, "0.003 for"),
        ({"half_width": -1, "target": "frequency"}, "half_width"),
        ({"target": "dampng"}, "Did you mean 'damping'"),
        ({"near": 3.0}, "Set near to one of 0.5"),
        ({"near": 0.5, "target": "operator"}, "give elements"),
        ({"elements": "0:1"}, "'operator' only"),
        ({"dictionary": "quadratic"}, "'operator' only"),
        ({"elements": "0,1", "target": "operator"}, "0:1,2:2"),
        ({"elements": "x0:x9", "target": "operator"}, "indices or names"),
        ({"elements": "0:3", "target": "operator"}, "from 0 to 2"),
        ({"costs": "1,2"}, "one for each"),
        ({"costs": [1, 0, 1]}, "above 0"),
        ({"costs": "difference"}, "costs must be numbers"),
        ({"min_sigma": -1}, "In min_sigma"),
        ({"min_sigma": 0.1, "max_sigma": 0.01}, "at least min_sigma"),
        ({"samples": 5}, "samples"),
        ({"seed": -1}, "seed"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(koopjax.InputError, match=message):
        plan(**{"half_width": 0.001, **options})


def test_noise_has_no_mode_to_budget_for():
    with pytest.raises(koopjax.InputError, match="No oscillation"):
        koopjax.budget(np.random.default_rng(0).standard_normal((200, 2)), 0.1, half_width=0.01)


def test_load_noise_is_a_floor_that_only_a_longer_record_lowers():
    generator = np.random.default_rng(0)
    grid = oscillators([0.5], [0.05], 3)
    clean = grid.ambient(generator, 300)
    found = koopjax.budget(sensed(generator, clean, 0.1 * size(clean)), DT, half_width=0.005, samples=0)
    assert found.model == "stochastic" and not found.feasible
    # The bound is √(ζ / 2πfT). It rests on the estimated damping, whose relative error is 15%.
    assert found.floor == pytest.approx(Z * np.sqrt(0.05 / (2 * np.pi * 0.5 * 300)), rel=0.3)
    assert 0.9 * found.present < found.floor <= found.present
    assert found.duration == pytest.approx(300 * (found.present / 0.005) ** 2, rel=0.05)
    assert (
        "that part comes from random loads" in found.describe() and "Record for longer" in found.warnings[-1]
    )


@pytest.mark.slow
def test_the_operator_is_budgeted_under_the_sensors_that_validate_takes():
    values = Ringdown((1.5,), (0.002,), ((1, 0.5j),), rows=400).clean
    sensors = {"noise_filter": "ar:0.8", "distribution": "laplace", "gain": 1e-5, "offset": 1e-4}
    found = koopjax.budget(values, sigma=0.02, target="operator", half_width=1e-4, samples=4000, **sensors)
    generator = np.random.default_rng(0)
    white = generator.laplace(size=(4000, 450, 2)) / np.sqrt(2)
    noisy = values * (1 + 1e-5 * generator.standard_normal((4000, 1, 2)))
    noisy += 1e-4 * generator.standard_normal((4000, 1, 2))
    noisy += found.sigma * signal.lfilter([0.6], [1, -0.8], white, axis=1)[:, 50:]
    width = Z * (np.linalg.pinv(noisy[:, :-1]) @ noisy[:, 1:]).std(axis=0).max()
    assert found.feasible and found.confirmed and 0 < found.floor < 1e-4
    assert width == pytest.approx(1e-4, rel=0.06)
    with pytest.raises(koopjax.InputError, match="target 'operator' only"):
        plan(half_width=0.01, noise_filter="ar:0.8")
