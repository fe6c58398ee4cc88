"""The three-bus system against its published bifurcation points."""

import numpy as np
import pytest
from scipy import integrate, optimize

from koopjax._examples.simulate import three_bus_rates


def equilibrium(voltage):
    """The load that gives this voltage, and the eigenvalues there. Voltage passes the fold smoothly."""

    def rest(unknown):
        return np.delete(three_bus_rates([unknown[0], 0, unknown[1], voltage], unknown[2]), 0)

    rotor, angle, load = optimize.fsolve(rest, [0.3, 0.12, 11.0], xtol=1e-12)
    state = np.array([rotor, 0, angle, voltage])
    columns = [
        np.subtract(three_bus_rates(state + h, load), three_bus_rates(state - h, load))
        for h in 1e-6 * np.eye(4)
    ]
    return load, np.linalg.eigvals(np.transpose(columns) / 2e-6)


def oscillation(voltage):
    values = equilibrium(voltage)[1]
    return values[values.imag.argmax()]


def test_hopf_points():
    first, second = (
        optimize.brentq(lambda v: oscillation(v).real, *ends) for ends in ((1.0, 1.2), (0.935, 1.0))
    )
    assert equilibrium(first)[0] == pytest.approx(10.9461, abs=1e-4)
    assert oscillation(first).imag == pytest.approx(3.7481, abs=1e-4)
    assert equilibrium(second)[0] == pytest.approx(11.4068, abs=1e-4)


def test_saddle_node():
    fold = optimize.minimize_scalar(lambda voltage: -equilibrium(voltage)[0], bounds=(0.85, 1.0))
    assert -fold.fun == pytest.approx(11.4115, abs=1e-4)


def test_the_record_is_that_of_a_stiff_solver(three_bus):
    options = {"method": "Radau", "t_eval": three_bus.time, "rtol": 1e-10, "atol": 1e-12}
    solved = integrate.solve_ivp(
        lambda _, state: three_bus_rates(state), (0, 10), [0.3, 1.0, 0.2, 0.97], **options
    )
    np.testing.assert_allclose(three_bus.values, solved.y.T, atol=1e-6)
