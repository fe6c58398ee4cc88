"""The verdict of each kind of result, in words."""

from collections import Counter
from itertools import product
from typing import NamedTuple

import numpy as np

from .._results.base import Result
from .._results.budget import Budget
from .._results.modes import _MEANINGS, Modes, _with_error
from .._results.sweep import Sweep
from .._results.validation import Validation
from .._results.verdict import AGREES, DISAGREES, NOT_APPLICABLE, UNDECIDED, Verdict
from .._text import listing
from .figures.needs import varies


class Finding(NamedTuple):
    tone: str  # "good", "bad" or "plain"
    claim: str
    detail: str = ""


TONES = {AGREES: "good", DISAGREES: "bad", "above": "good", "below": "bad"}
_SUBJECTS = {
    "analytic": "The analytic theory",
    "published": "The published formula",
    "eigenvalues": "The analytic law of the eigenvalues",
}
_CLAIMS = {
    AGREES: "agrees with the Monte Carlo",
    DISAGREES: "disagrees with the Monte Carlo",
    UNDECIDED: "cannot be judged: too few samples to tell",
    NOT_APPLICABLE: "is not applicable",
}


def _judged(name: str, verdict: Verdict) -> Finding:
    ratios = f"Its variances are {verdict.ratios} times the Monte Carlo's, farthest off at {verdict.worst}."
    detail = f"{ratios if verdict.ratios else ''} {verdict.reason}".strip()
    claim = f"{_SUBJECTS[name]} {_CLAIMS[verdict.outcome]}."
    return Finding(TONES.get(verdict.outcome, "plain"), claim, detail)


def _of_validation(result: Validation) -> list[Finding]:
    found = [_judged(name, result.verdicts[name]) for name in _SUBJECTS if name in result.verdicts]
    if laws := result.law_verdicts:
        holding = [name for name, verdict in laws.items() if verdict.outcome == AGREES]
        failing = sum(verdict.outcome == DISAGREES for verdict in laws.values())
        claim = f"The published spectral laws fail {failing} of {len(laws)} comparisons."
        detail = f"They hold for: {', '.join(holding)}." if holding else "None is shown to hold."
        found.append(Finding("bad" if failing else "plain", claim, detail))
    if not varies(result).any():
        return found
    large = np.abs(result.empirical.bias).max() > 1
    claim = "Noise shifts K by more than it spreads it." if large else "Bias is smaller than the spread."
    return [*found, Finding("plain", claim, f"It is {result._bias().removeprefix('bias: ')}")]


def _of_sweep(result: Sweep) -> list[Finding]:
    found, lengths = [], 1 if result.lengths is None else len(result.lengths)
    cases = product(("analytic", "published"), range(lengths))
    for claim, (theory, k) in zip(result._ranges(), cases, strict=True):
        counts = Counter(verdict.outcome for verdict in result.verdicts[theory][k::lengths])
        tone = "good" if counts[AGREES] else "bad" if counts[DISAGREES] else "plain"
        tally = "; ".join(
            f"{outcome} at {count} of {len(result.levels)} levels" for outcome, count in counts.items()
        )
        found.append(Finding(tone, claim, f"Verdicts: {tally}."))
    return found


def _of_modes(result: Modes) -> list[Finding]:
    if not (count := len(result.frequency)):
        return [Finding("plain", result.describe())]
    frequency = _with_error(result.frequency[0], result.frequency_interval[0])
    damping = _with_error(100 * result.damping[0], 100 * result.damping_interval[0])
    detail = "".join(f"It is flagged “{flag}”: {_MEANINGS[flag]}. " for flag in result.flags[0])
    detail = detail.replace("about that much", f"about {result.widening[0]:.3g} times")
    detail += f"Modes found: {count}, of which {result.flagged.sum()} flagged."
    found = [Finding("plain", f"The leading mode is at {frequency} Hz, with damping {damping}%.", detail)]
    if result.min_damping is not None:
        verdicts, least = result.verdicts, f"{100 * result.min_damping:g}%"
        claim = f"Its damping is {verdicts[0].replace('undecided', 'not clearly above or below')} {least}."
        counts = ", ".join(f"{verdicts.count(word)} {word}" for word in ("above", "below", "undecided"))
        found.append(Finding(TONES.get(verdicts[0], "plain"), claim, f"Of all the modes: {counts}."))
    scope = "They leave out load noise, nonlinearity and a system that changes."
    claim = f"The ± are {100 * result.level:g}% intervals, and cover sensor noise alone."
    return [*found, Finding("plain", claim, scope)]


def _of_budget(result: Budget) -> list[Finding]:
    width = result._width
    detail = (
        f"The {100 * result.level:g}% interval of {result.subject} is {width(result.present)} today, and "
        f"{width(result.wanted)} is wanted. The {'plan' if result.feasible else 'best within the bounds'} "
        f"gives {width(result.achieved)}."
    )
    claim = "The target can be met." if result.feasible else "The target cannot be met."
    found = [Finding("good" if result.feasible else "bad", claim, detail)]
    factor = result.sigma / result.present_sigma
    better = [result.record.channels[c] for c in np.argsort(factor) if factor[c] < 0.999]
    claim = f"Better sensors are needed on {len(better)} of {len(factor)} channels."
    detail = f"Most in need first: {listing(better)}. " if better else ""
    if np.isfinite(result.uniform_scale):
        detail += f"Scaling every sigma alike would take a factor of {result.uniform_scale:.3g}."
    found.append(Finding("plain", claim if better else "The plan improves no sensor.", detail))
    if result.confirmed is None:
        return [*found, Finding("plain", "No Monte Carlo was run to confirm it.")]
    claim = f"The Monte Carlo {'agrees' if result.confirmed else 'disagrees'} with the theory."
    detail = f"It gives {width(result.simulated)} over {result.samples:,} noisy records."
    if np.isinf(result.simulated):
        detail = f"With the planned sensors it loses the mode, over {result.samples:,} noisy records."
    return [*found, Finding("good" if result.confirmed else "bad", claim, detail)]


def findings(result: Result) -> list[Finding]:
    if isinstance(result, Validation):
        return _of_validation(result)
    if isinstance(result, Sweep):
        return _of_sweep(result)
    if isinstance(result, Modes):
        return _of_modes(result)
    assert isinstance(result, Budget)
    return _of_budget(result)
