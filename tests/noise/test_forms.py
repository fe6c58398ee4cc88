"""Calibration errors, labels and inputs."""

import numpy as np
import pandas as pd
import pytest

from koopjax import InputError
from koopjax._io.coerce import as_record
from koopjax._io.inputs import with_inputs
from koopjax._noise.sensors import resolve_noise

HALF = 0.01 / np.sqrt(2)
COVARIANCE = np.array([[4.0, 1, 0], [1, 9, -2], [0, -2, 16]]) / 100
LABELLED = pd.DataFrame(COVARIANCE, list("abc"), list("abc"))
VALUES = np.random.default_rng(0).normal(size=(200, 3))


@pytest.fixture
def phasor(make):
    return make(np.tile([200.0, 10.0, 60.0], (20, 1)), ["V/kV", "V angle/deg", "F/Hz"])


@pytest.mark.parametrize(
    ("option", "given", "expected"),
    [
        ("gain", 0.001, [0.001] * 3),
        ("gain", "0.1%", [0.001] * 3),
        ("gain", "V=0.5%", [0.005, 0, 0]),
        ("gain", "V*=tve:1%", [HALF, 0, 0]),
        ("gain", pd.Series({"F": 0.1, "V": 0.2}), [0.2, 0, 0.1]),
        ("gain", COVARIANCE, COVARIANCE),
        ("offset", [1, 0, 2], [1, 0, 2]),
        ("offset", {"V": "0.1%", "*": 3}, [0.2, 3, 3]),
        ("offset", "*=tve:1%,F=0", [200 * HALF, np.degrees(HALF), 0]),
    ],
)
def test_calibration_takes_the_forms_of_sigma(option, given, expected, phasor):
    noise = resolve_noise(phasor, 1, **{option: given})
    np.testing.assert_allclose(getattr(noise, option), np.array(expected, float), strict=True)
    assert getattr(noise, "offset" if option == "gain" else "gain") is None
    assert (noise.sigma == 1).all()


def test_zero_calibration_is_none(phasor):
    noise = resolve_noise(phasor, "V*=tve:1%:0,F=1", gain=0, offset="0,0,0")
    assert (noise.gain, noise.offset) == (None, None)


def test_a_split_vector_error_keeps_its_total(phasor):
    noise = resolve_noise(phasor, "V*=tve:1%:0.8,F=0")
    draws = np.random.default_rng(0).normal(size=(3, count := 40_000, 3))
    fixed = (1 + noise.gain * draws[0]) * phasor.values[0] + noise.offset * draws[1]
    for readings, share in ((fixed, 0.8), (fixed + noise.sigma * draws[2], 1.0)):
        error = abs(readings[:, 0] / 200 * np.exp(1j * np.radians(readings[:, 1] - 10)) - 1)
        assert np.mean(error**2) == pytest.approx(share * 1e-4, rel=5 / np.sqrt(count))
    more = resolve_noise(phasor, "V*=tve:1%:80%,F=0", gain="V=0.01")
    assert more.gain[0] == pytest.approx(np.hypot(0.01, noise.gain[0]))


def test_angles_share_the_calibration_of_their_reference(make):
    record = make(VALUES, ["V/kV", "a/rad", "b/rad"], reference="c")
    noise = resolve_noise(record, "tve:1%:0.5", offset=[1, 0, 0])
    expected = HALF**2 / 2 * np.array([[2, 1], [1, 2]])
    np.testing.assert_allclose([noise.offset[1:, 1:], noise.sigma[1:, 1:]], [expected] * 2)
    assert noise.offset[0, 0] == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gain": "difference"}, "gain cannot be estimated"),
        ({"offset": "V=polynomial"}, "offset cannot be estimated"),
        ({"gain": 1.001}, "For 1%, write 0.01"),
        ({"gain": -0.1}, "gain is a standard deviation"),
        ({"offset": "1%"}, "is an angle.*--offset"),
        ({"gain": "tve:1%"}, "'F' is not part of a phasor"),
        ({"gain": "V=tve:1%:0.5"}, "takes no share"),
        ({"offset": [1, 2]}, "offset has 2 values"),
        ({"offset": "W=1"}, "--offset: nothing matches"),
        ({"offset": "big"}, "Unknown offset"),
        ({"sigma": "V*=tve:1%:8,F=0"}, "from 0 to 1"),
        ({"sigma": {}}, "no value for"),
        ({"sigma": []}, "0 values"),
    ],
)
def test_bad_calibration(options, cause, phasor):
    with pytest.raises(InputError, match=cause):
        resolve_noise(phasor, **{"sigma": 1} | options)


@pytest.mark.parametrize(
    "frame",
    [
        LABELLED.loc[list("cab"), list("cab")],
        LABELLED.loc[list("bca"), list("cab")],
        LABELLED.loc[list("cab"), list("cab")].reset_index(drop=True),
        LABELLED.reindex(index=list("tcba"), columns=list("tcba")),
        pd.DataFrame(COVARIANCE),
    ],
)
def test_a_covariance_is_read_by_its_labels(frame, make):
    noise = resolve_noise(make(VALUES, ["a", "b [kV]", "c"]), frame)
    np.testing.assert_array_equal(noise.sigma, COVARIANCE)
    assert not noise.warnings


def test_labels_that_do_not_fit(make):
    noise = resolve_noise(make(VALUES), LABELLED)
    np.testing.assert_array_equal(noise.sigma, COVARIANCE)
    assert "read by position" in noise.warnings[0]
    for sigma, cause in [
        (LABELLED, "no value for 'd'"),
        (pd.Series([1, 2, 3], list("abc")), "no value for 'd'"),
        (pd.Series([1, 2, 3], list("aab")), "twice"),
        (pd.DataFrame(COVARIANCE, list("xyz"), list("abd")), "same labels"),
    ]:
        with pytest.raises(InputError, match=cause):
            resolve_noise(make(VALUES, "abd"), sigma)


@pytest.mark.parametrize(
    ("sigma", "expected"),
    [
        (0.5, [0.5, 0.5, 0]),
        ("*=0.5", [0.5, 0.5, 0]),
        ("*=0.5,x0=2", [0.5, 0.5, 2]),
        ([1, 2], [1, 2, 0]),
        ([3, 1, 2], [1, 2, 3]),
        ("3,1,2", [1, 2, 3]),
        ([[2, 1], [1, 2]], [[2, 1, 0], [1, 2, 0], [0, 0, 0]]),
        (COVARIANCE, COVARIANCE[np.ix_([1, 2, 0], [1, 2, 0])]),
    ],
)
def test_inputs_are_exact_unless_named(sigma, expected):
    record, inputs = with_inputs(as_record(VALUES), 0)
    noise = resolve_noise(record, sigma, gain=0.1, inputs=inputs)
    np.testing.assert_array_equal(noise.sigma, expected)
    np.testing.assert_array_equal(noise.gain, [0.1, 0.1, 0])


def test_an_exact_switch_is_neither_estimated_nor_warned_of(make):
    record = make(np.column_stack([VALUES, np.arange(200) // 30 % 2]))
    noise = resolve_noise(record, None, noise_filter="estimate", inputs=1)
    assert (noise.sigma[3], noise.taps, noise.warnings) == (0, None, ())


@pytest.mark.parametrize(("sigma", "order"), [(None, None), ("polynomial", 9), ("x0=polynomial:0,*=1", 0)])
def test_the_order_of_a_polynomial_trend_is_kept(sigma, order, make):
    record = make(np.random.default_rng(0).normal(size=(50, 2)))
    assert resolve_noise(record, sigma).polynomial_order == order
