"""What shapes the graph, and what its set-up returns."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from .._dmd.fits.base import Observed
from .._dmd.model import Model
from .._sampling.base import Sampler
from .._sampling.routes import SamplerChoice
from .._theory.published import Published
from .._theory.spectral import EigenvalueTheory, EigenvectorTheory
from .statistics import Centre, Statistic


@dataclass(frozen=True)
class Program:
    """Everything that shapes the graph. Sigma, the seed, and the record's values and length do not.

    Attributes:
        model: The fit and the kind of noise.
        sampler: The route, its sampler and the precision.
        eigensolver: "lapack", "jax" or "aberth", or None to follow no eigenvalues.
        statistics: The name and class of each registered statistic.
        platform: "cpu" or "gpu".
        eigenvectors: Whether eigenvectors are followed.
        mode_shapes: Whether the modes of a truncated fit are found in the record's channels.
    """

    model: Model
    sampler: SamplerChoice
    eigensolver: str | None
    statistics: tuple[tuple[str, type[Statistic]], ...]
    platform: str = "cpu"
    eigenvectors: bool = False
    mode_shapes: bool = False


class VarianceSources(NamedTuple):
    """The parts of the analytic variance, which sum to it.

    Attributes:
        noise: From the random noise, were it Gaussian.
        tails: What another distribution adds to that.
        gain, offset: From those errors.
    """

    noise: Float[Array, "k p"]
    tails: Float[Array, "k p"]
    gain: Float[Array, "k p"]
    offset: Float[Array, "k p"]


class Theory(NamedTuple):
    """What the set-up predicts. An operator has k rows: those of the inputs, and then the p rows of K.

    Attributes:
        observed: The fit to the record as it was given.
        centre: K̄, the fit at the mean Gram matrix, from which realizations are measured.
        mean: The predicted mean, which is K̄ but for calibration errors.
        variance: The predicted variance of each element.
        noise_share: The part of X'X that noise supplies, averaged over the fit's directions.
        centre_eigenvalues: The eigenvalues of K̄ and their variances under the random noise alone.
        eigenvalues: The prediction for the eigenvalues, with calibration errors.
        eigenvectors: The prediction for the unit eigenvectors.
        published: The paper's formulas, for a plain fit.
        sources: The variance by its source, unless that is white Gaussian noise alone.
        basis: The directions that a truncated fit keeps.
        subspace_rotation: The angle in radians by which noise turns the last of those towards the next.
        mode_shapes: The modes of a truncated fit in the record's channels.
    """

    observed: Observed
    centre: Float[Array, "k p"]
    mean: Float[Array, "k p"]
    variance: Float[Array, "k p"]
    noise_share: Float[Array, ""]
    centre_eigenvalues: EigenvalueTheory | None = None
    eigenvalues: EigenvalueTheory | None = None
    eigenvectors: EigenvectorTheory | None = None
    published: Published | None = None
    sources: VarianceSources | None = None
    basis: Float[Array, "features rank"] | None = None
    subspace_rotation: Float[Array, ""] | None = None
    mode_shapes: EigenvectorTheory | None = None


class Plan(NamedTuple):
    """All that a chunk of realizations needs from the record.

    Attributes:
        sampler: Draws the whitened deviations.
        centre: What they are measured from.
        statistics: What is computed from them, by name.
    """

    sampler: Sampler
    centre: Centre
    statistics: dict[str, Statistic]
