import jax
import numpy as np
import pytest
from reference import ringdown

import koopjax

VALUES = ringdown()


def spoiled(value):
    values = VALUES.copy()
    values[7, 1] = value
    return values


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (spoiled(np.nan), "row 7, column 1"),
        (spoiled(np.inf), "NaN or infinite"),
        (VALUES.T, "probably transposed"),
        (VALUES[:6], "Too few rows"),
        (VALUES + 0j, "not complex"),
        (VALUES[None], "list of 2-D arrays"),
        (np.zeros((0, 3)), "empty"),
        ("pmu.csv", "koopjax.read"),
        ((VALUES[:-1], VALUES[1:]), "from_pairs"),
        (None, "array of numbers"),
    ],
)
def test_bad_data(values, message):
    with pytest.raises(koopjax.InputError, match=message):
        koopjax.validate(values, [0.1, 0.1, 0.1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": -0.1}, "negative"),
        ({"sigma": [0.1, 0.2]}, "3 channels"),
        ({"sigma": np.nan}, "finite"),
        ({"sigma": 1j}, "real numbers"),
        ({"sigma": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"sample": 10}, "Did you mean 'samples'"),
        ({"samples": 1}, "samples must be a whole number"),
        ({"samples": 10**13}, "1,000,000,000,000"),
        ({"seed": -1}, "seed"),
        ({"dictionary": "quadratc"}, "'quadratic'"),
        ({"noise": "white"}, "sensor, independent"),
        ({"sampler": "compressed", "dictionary": "quadratic"}, "needs 816 snapshot pairs"),
        ({"estimator": "ridge"}, "least-squares"),
        ({"rank": 4}, "from 1 to 3"),
        ({"delays": 0}, "delays"),
        ({"delays": 400}, "Too few rows"),
        ({"tolerance": 10}, "between 0 and 1"),
        ({"precision": 0}, "between 0 and 1"),
        ({"dtype": "float16"}, "float32|float64"),
        ({"eigenvalues": False, "eigenvectors": True}, "need eigenvalues"),
        ({"memory": "plenty"}, "such as 500MB"),
        ({"memory": "100kB"}, "Give --memory 1MB"),
        ({"device": "tpu"}, "Unknown device"),
        ({"dt": -1}, "dt"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(koopjax.InputError, match=message):
        koopjax.validate(VALUES, **{"sigma": 0.1} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"scales": [1], "snr": [20]}, "exactly one of"),
        ({"scales": []}, "list of numbers"),
        ({"scales": [1, np.nan]}, "list of numbers"),
        ({"scales": [-1]}, "negative"),
        ({"scales": "0:1:5"}, "above 0"),
        ({"scales": "1:2:20000"}, "10,000"),
        ({"sigmas": [0.1]}, "Leave out sigma"),
        ({"scales": [1], "lengths": [5000]}, "to 301"),
        ({"scales": [1], "lengths": [5]}, "Too few rows"),
    ],
)
def test_bad_levels(options, message):
    with pytest.raises(koopjax.InputError, match=message):
        koopjax.sweep(VALUES, 0.1, **options)


@pytest.mark.parametrize("name", ["read", "sweep", "modes", "budget", "experiment"])
def test_every_function_refuses_a_misspelt_option(name):
    with pytest.raises(koopjax.InputError, match="Unknown option 'sed'"):
        getattr(koopjax, name)(VALUES, sed=1)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_names_the_install_command():
    with pytest.raises(koopjax.InputError, match=r"pip install .*jax\[cuda12\]"):
        koopjax.validate(VALUES, 0.1, device="gpu")


def test_limits_say_what_would_fit():
    wide = np.random.default_rng(0).normal(size=(2000, 600))
    with pytest.raises(koopjax.InputError, match="rank of 512 or less"):
        koopjax.validate(wide, 0.1)
    with pytest.raises(koopjax.InputError, match="limit is 4,096"):
        koopjax.validate(wide, 0.1, delays=10, rank=5, dictionary="quadratic")
    with pytest.raises(koopjax.InputError, match=r"use at most [\d,]+ rows"):
        koopjax.validate(np.tile(VALUES, (100, 1)), 0.1, memory="5MB")


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [[0.1, 0.1, 0.1], [0.1, 0.1, 0]])
@pytest.mark.parametrize(
    ("column", "message"), [(VALUES[:, 0], "'x2' duplicates 'x0'"), (5.0, "no dynamics: x2"), (0.0, ": x2")]
)
def test_a_redundant_channel_is_named_and_gives_no_nan(column, message, sigma):
    values = VALUES.copy()
    values[:, 2] = column
    result = koopjax.validate(values, sigma, samples=500)
    assert message in " ".join(result.warnings).replace("'x2'.", "x2")
    for part in (result.empirical, result.analytic):
        assert np.isfinite([part.mean, part.variance]).all()
    np.testing.assert_allclose(result.operator, np.linalg.pinv(values[:-1]) @ values[1:], atol=1e-9)
    assert "nan" not in repr(result)


def test_rounding_is_not_judged_as_if_it_were_variance():
    values = VALUES.copy()
    values[:, 2] = 1
    verdict = koopjax.validate(values, [1e-4, 1e-4, 0]).verdicts["analytic"]
    assert (verdict.outcome, verdict.compared) == ("agrees", 6)
    assert koopjax.validate(VALUES, 0).verdicts["analytic"].outcome == "not applicable"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"delays": 2}])
@pytest.mark.parametrize("slope", [0, 1])
def test_what_detrending_leaves_of_an_offset_is_not_signal(slope, options):
    values = np.random.default_rng(0).normal(size=(301, 3))
    values[:, 2] = slope * values[:, 0] + 23_000.1
    result = koopjax.validate(values, [0, 0.02, 0], detrend="mean", samples=200, **options)
    centred, delays = values - values.mean(axis=0), options.get("delays", 1)
    rows = np.hstack([centred[k : 302 - delays + k] for k in range(delays)])
    expected = np.linalg.pinv(rows[:-1], rcond=1e-8) @ rows[1:]
    np.testing.assert_allclose(result.operator, expected, atol=1e-8)
    np.testing.assert_allclose(result.empirical.mean, expected, atol=0.01)
    assert any("combinations of others" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [3, 80], ids=["narrow", "wide"])
def test_a_rank_does_not_count_what_detrending_leaves_of_an_offset(channels):
    values = ringdown(41, 2) @ np.random.default_rng(0).normal(size=(2, channels)) + 1e6
    with pytest.raises(koopjax.InputError, match="spans only 2 directions"):
        koopjax.validate(values, 0.01, detrend="mean", rank=3, samples=10, eigenvalues=False)
