"""The report of `validate`."""

from ..._results.validation import Validation
from ..._results.verdict import AGREES, DISAGREES, NOT_APPLICABLE, UNDECIDED, Verdict
from ..figures import densities, eigenvalues, published_laws, variances
from ..figures.shapes import shapes
from ..parts import RECORD, TONES, Entry, Finding, Page
from .monte_carlo import TERMS, run_facts
from .validation_tables import tables

_SUBJECTS = {
    "analytic": "The analytic theory",
    "eigenvalues": "For the eigenvalues, the analytic theory",
    "published": "The published formula",
}
_CLAIMS = {
    AGREES: "agrees with the Monte Carlo",
    DISAGREES: "disagrees with the Monte Carlo",
    UNDECIDED: "cannot be judged: too few samples to tell",
    NOT_APPLICABLE: "is not applicable",
}

# What noise does comes first, then the checks of the theories, and last the paper's spectral laws.
_GALLERY = (
    Entry(
        "eigenvalues",
        "Where noise moves the eigenvalues",
        eigenvalues.eigenvalues,
        "Each grey point is an eigenvalue of one noisy fit. Near the unit circle it is a lasting mode, and "
        "noise usually pulls it inwards. The close-ups are centred on the analytic mean, and a blue ellipse "
        "should hold 95% of its cloud. A dashed one is unreliable, because another eigenvalue is too near.",
    ),
    Entry(
        "shapes",
        "Mode shapes",
        shapes,
        "These are the leading modes over the record's own channels, each scaled so that its largest entry "
        "is 1. On the right is how far noise moves each entry, on that scale, by the analytic theory.",
        lambda result: result.shapes is not None,
    ),
    Entry(
        "variances",
        "Which elements of K noise moves most",
        variances.variances,
        "Above is the variance of each element. Below, each quantity is divided by the Monte Carlo's "
        "variance: pale is agreement, and grey is zero or infinite. The mean square error (the paper's R) is "
        "the variance plus the squared bias, so its panel is dark where bias dominates.",
    ),
    RECORD,
    Entry(
        "agreement",
        "Do the theories predict the variances?",
        variances.agreement,
        "Each point is one element of K, and a theory that holds lies on the line. The right panel magnifies "
        "the analytic theory, with the tolerance in grey. Any bars are two standard errors of the Monte "
        "Carlo.",
    ),
    Entry(
        "densities",
        "Do they predict the distributions?",
        densities.densities,
        "Each panel is one element of K, and a theory that holds traces its histogram. In black are the "
        "Monte Carlo's mean ± standard deviation. In orange is how many times wider the published formula "
        "is, and how far off centre.",
    ),
    Entry(
        "convergence",
        "Were there enough realizations?",
        variances.convergence,
        "This is how well the Monte Carlo knows its least certain variance. Halving that error takes four "
        "times the realizations. A curve far above the dashed line means that rare, large errors matter.",
    ),
    Entry(
        "eigenvalue_densities",
        "The paper's law of the eigenvalues",
        published_laws.eigenvalue_densities,
        "The paper takes the real parts of the p eigenvalues, in descending order, to follow the root of a "
        "Marchenko–Pastur law (top). That law from the theory of random matrices describes singular values "
        "(bottom), and those only with no signal and equal noise on every channel.",
    ),
    Entry(
        "eigenvalue_moments",
        "The paper's moments of the eigenvalues",
        published_laws.eigenvalue_moments,
        "These are the means of the first four powers of the largest value, the second largest, and so on. "
        "Where the published law holds, the Monte Carlo's points lie on its dashed line.",
    ),
    Entry(
        "eigenvectors",
        "The paper's law of the eigenvectors",
        published_laws.eigenvectors,
        "Each point is one noisy fit, and shows the magnitudes of the two largest entries of a unit "
        "eigenvector. The paper takes the vectors to point in uniformly random directions (the Haar law), as "
        "on the right. Tight clusters mean that the signal fixes them.",
    ),
)


def _theory_finding(name: str, verdict: Verdict) -> Finding:
    details = []
    if verdict.ratios:
        details.append(
            f"Its variances are {verdict.ratios} times the Monte Carlo's, farthest off at {verdict.worst}."
        )
    if verdict.reason:
        details.append(verdict.reason)
    claim = f"{_SUBJECTS[name]} {_CLAIMS[verdict.outcome]}."
    return Finding(TONES.get(verdict.outcome, "plain"), claim, " ".join(details))


def _law_finding(result: Validation) -> Finding:
    laws = result.law_verdicts
    holding = [name for name, verdict in laws.items() if verdict.outcome == AGREES]
    failing = sum(verdict.outcome == DISAGREES for verdict in laws.values())
    claim = f"The paper's laws of eigenvalues and eigenvectors fail {failing} of {len(laws)} comparisons."
    detail = f"They hold for: {', '.join(holding)}." if holding else "None is shown to hold."
    return Finding("bad" if failing else "plain", claim, detail)


def _findings(result: Validation) -> list[Finding]:
    findings = [Finding("plain", *point) for point in result._headline()]
    findings += [
        _theory_finding(name, result.verdicts[name]) for name in _SUBJECTS if name in result.verdicts
    ]
    if result.law_verdicts:
        findings.append(_law_finding(result))
    return findings


PAGE = Page("How far added noise moves the operator", _findings, _GALLERY, tables, run_facts, terms=TERMS)
