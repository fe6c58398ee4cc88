"""The report of `validate`."""

from ..._results.headline import headline
from ..._results.validation import Validation
from ..._results.verdict import AGREES, DISAGREES, NOT_APPLICABLE, UNDECIDED, Verdict
from ..figures import densities, eigenvalues, published_laws, variances
from ..figures.shapes import shapes
from ..parts import RECORD, TONES, Entry, Finding, Page
from .monte_carlo import run_facts
from .validation_tables import tables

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


_GALLERY = (
    Entry(
        "shapes",
        "Mode shapes",
        shapes,
        "The leading modes in the record's own channels, each turned and scaled so that its largest entry "
        "is 1. On the right is how far noise moves each entry, on that scale, by the analytic theory.",
        lambda result: result.shapes is not None,
    ),
    Entry(
        "agreement",
        "Theory against Monte Carlo",
        variances.agreement,
        "Each point is one element of K, and a theory that holds lies on the line. The right panel "
        "magnifies the analytic theory against the tolerance; bars, where drawn, are two standard "
        "errors.",
    ),
    Entry(
        "densities",
        "Densities of the elements",
        densities.densities,
        "A theory that holds traces the histogram. Each panel gives the Monte Carlo's mean ± standard "
        "deviation on the left and, on the right, how many times wider the published law is and how "
        "far off centre.",
    ),
    Entry(
        "variances",
        "Variances and their ratios",
        variances.variances,
        "Above, each element's variance; below, ratios to the Monte Carlo's, where pale is agreement "
        "and dark grey is zero or infinite. The paper's R is variance plus squared bias, so its panel "
        "shows where bias dominates.",
    ),
    Entry(
        "eigenvalues",
        "Eigenvalue clouds",
        eigenvalues.eigenvalues,
        "Each grey point is an eigenvalue of one realization, and an analytic ellipse should hold 95% "
        "of its cloud. Close-ups are centred on the analytic mean; a dashed law is one whose "
        "neighbours are too near for first order.",
    ),
    Entry(
        "eigenvalue_densities",
        "Densities of the eigenvalues",
        published_laws.eigenvalue_densities,
        "The paper takes eigenvalues, in descending order of real part, to follow the root of a "
        "Marchenko–Pastur law (top). That law describes singular values (bottom), and those only with "
        "no signal and equal sigmas.",
    ),
    Entry(
        "eigenvalue_moments",
        "Moments of the eigenvalues",
        published_laws.eigenvalue_moments,
        "The first four raw moments of the largest value, the second largest, and so on. Where the "
        "published law holds, the Monte Carlo's points lie on its dashed line.",
    ),
    Entry(
        "eigenvectors",
        "Eigenvector clouds",
        published_laws.eigenvectors,
        "Magnitudes of the two heaviest entries of unit eigenvectors, numbered by descending real "
        "part, with a point for each realization. The paper's Haar law scatters them evenly, as on the "
        "right; tight clusters mean that the signal fixes the vectors.",
    ),
    Entry(
        "convergence",
        "Convergence",
        variances.convergence,
        "How well the Monte Carlo knows its least certain variance. The error falls as 1/√N, so "
        "halving it takes four times the realizations; a curve far above the dashed line means heavy "
        "tails.",
    ),
    RECORD,
)


def _judged(name: str, verdict: Verdict) -> Finding:
    ratios = f"Its variances are {verdict.ratios} times the Monte Carlo's, farthest off at {verdict.worst}."
    detail = f"{ratios if verdict.ratios else ''} {verdict.reason}".strip()
    claim = f"{_SUBJECTS[name]} {_CLAIMS[verdict.outcome]}."
    return Finding(TONES.get(verdict.outcome, "plain"), claim, detail)


def _findings(result: Validation) -> list[Finding]:
    found = [Finding("plain", *point) for point in headline(result)]
    found += [_judged(name, result.verdicts[name]) for name in _SUBJECTS if name in result.verdicts]
    if laws := result.law_verdicts:
        holding = [name for name, verdict in laws.items() if verdict.outcome == AGREES]
        failing = sum(verdict.outcome == DISAGREES for verdict in laws.values())
        claim = f"The published spectral laws fail {failing} of {len(laws)} comparisons."
        detail = f"They hold for: {', '.join(holding)}." if holding else "None is shown to hold."
        found.append(Finding("bad" if failing else "plain", claim, detail))
    return found


PAGE = Page("How far to trust the Koopman operator", _findings, _GALLERY, tables, run_facts)
