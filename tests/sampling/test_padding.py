"""A record is padded so that it shares its programs. The padding must change no realization."""

import numpy as np
import pytest
from reference import stirred

import koopjax
from koopjax._dmd.snapshots import padded_to
from koopjax._montecarlo import graph
from koopjax._runtime import compiling
from koopjax._sampling import routes

VALUES = stirred(1301, 2)
SEGMENTS = [VALUES[:500] + 1, VALUES[500:]]
CASES = {
    "plain": (VALUES, {"detrend": "linear"}),
    "plain, direct": (SEGMENTS, {"sampler": "direct", "dictionary": "quadratic", "detrend": "mean"}),
    "plain, squares": (VALUES, {"dictionary": "quadratic", "detrend": "mean"}),
    "plain, tails": (SEGMENTS, {"distribution": "student:6"}),
    "delays": (SEGMENTS, {"delays": 3, "noise_filter": "ar:0.5", "gain": 0.01, "detrend": "mean"}),
    "delays, direct": (VALUES, {"delays": 2, "rank": 2, "noise": "independent", "sampler": "direct"}),
    "squares": (SEGMENTS, {"dictionary": "quadratic", "rank": 3, "offset": 0.01}),
    "polynomial": (VALUES, {"dictionary": "polynomial:2", "noise_filter": "ar:0.5"}),
}


@pytest.mark.parametrize(
    "case", [case if case == "plain" else pytest.param(case, marks=pytest.mark.slow) for case in CASES]
)
def test_results_do_not_depend_on_the_padding(case, monkeypatch):
    values, options = CASES[case]

    def run(extra_rows):
        def pad(model, data, sampled_rows):
            return padded_to(data, len(data.values) + extra_rows, len(data.pair_starts) + extra_rows)

        monkeypatch.setattr(routes, "padded", pad)
        return koopjax.validate(values, 0.1, samples=20, eigenvalues=False, **options)

    bare = run(0)
    padded = run(747)
    assert bare.sampler == (
        "direct" if "direct" in case or case in ("plain, tails", "polynomial") else "compressed"
    )
    assert np.all(np.abs(padded.draws - bare.draws) <= 1e-4 * bare.draws.std(axis=0) + 1e-13)
    np.testing.assert_allclose(padded.analytic.variance, bare.analytic.variance, rtol=1e-9, atol=1e-24)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"delays": 3, "rank": 2, "sampler": "direct"}, marks=pytest.mark.slow)]
)
def test_a_shorter_record_reuses_the_programs(options, monkeypatch):
    traced = []
    summarize = graph.summarize
    set_up = graph._SET_UPS.copy()

    def counted(function):
        return lambda *arguments: traced.append(function) or function(*arguments)

    monkeypatch.setattr(graph, "summarize", counted(summarize))
    monkeypatch.setattr(graph, "_SET_UPS", {key: counted(function) for key, function in set_up.items()})
    compiling.forget_kernels()
    counts = []
    for rows in (1000, 999, 970):
        koopjax.validate(VALUES[:rows], 0.1, samples=20, eigenvalues=False, **options)
        counts.append(len(traced))
    assert counts == [2, 2, 2]
