"""The fits that real records need, and the paper's own noise level."""

import pytest
from reference import PAPER_SIGMA, Experiment, assert_matches_loop, assert_theory_matches

import koopjax

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def event(recordings):
    values = koopjax.read(recordings / "isone" / "voltage.csv", window="60:120").values
    return values - values.mean(axis=0)


@pytest.mark.parametrize(
    ("channels", "draws", "options"),
    [
        (22, 1500, {"rank": 6}),
        (22, 1500, {"rank": 6, "estimator": "total-least-squares"}),
        (4, 3000, {"delays": 3}),
        (22, 150, {"delays": 10, "rank": 10}),
    ],
    ids=["rank", "total least squares", "delays", "delays and rank"],
)
def test_iso_new_england(event, channels, draws, options):
    values = event[:, :channels]
    result = koopjax.validate(values, 0.005, samples=4000 if draws < 1000 else 20_000, **options)
    assert result.sampler == "compressed"
    assert_theory_matches(result)
    assert_matches_loop(result, Experiment(values, 0.005, **options), draws)


@pytest.mark.parametrize(("dictionary", "allowed"), [("identity", 0.01), ("quadratic", 0.03)])
def test_sensor_noise_as_large_as_the_papers(three_bus, dictionary, allowed):
    """The allowances are the largest errors that were measured, 0.9% and 2.7%, rounded up."""
    result = koopjax.validate(
        three_bus, PAPER_SIGMA, dictionary=dictionary, sampler="direct", samples=100_000, eigenvalues=False
    )
    assert_theory_matches(result, allowed)


def test_calibration_is_named_where_it_changes_how_noise_acts(event):
    """The same fit agrees without calibration errors, so its missing rank is not the whole cause."""
    result = koopjax.validate(event[:, :4], 0.005, delays=3, gain=0.01, offset=0.02, eigenvalues=False)
    verdict = result.verdicts["analytic"]
    assert verdict.outcome == "disagrees"
    assert "calibration errors" in verdict.reason
