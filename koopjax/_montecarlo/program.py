"""What shapes the graph, and what its set-up returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Float

from .._dmd.basis import WhiteningTransform
from .._dmd.model import Model
from .._dmd.observed import Observed
from .._sampling.gram.validity import SamplerSettings
from .._theory import spectral
from .._theory.published import Published
from . import spectrum


@dataclass(frozen=True)
class Program:
    """Everything that shapes the graph. Sigma, the seed and the record's values do not."""

    model: Model
    pairs: int
    sampler: str  # "auto" leaves the choice to the set-up, which sees how large the noise is
    eigensolver: str | None  # None switches the spectrum off
    eigenvectors: bool = False
    dtype: str = "float64"
    platform: str = "cpu"
    recipe: SamplerSettings = SamplerSettings()  # noqa: RUF009  (it is immutable)
    shapes: bool = False


class Theory(NamedTuple):
    """The operator has k rows: those of the inputs, and then the p of K."""

    observed: Observed
    mean: Float[Array, "k p"]
    variance: Float[Array, "k p"]
    noise_share: Array  # the part of X'X that noise supplies, averaged over directions
    eigenvalues: spectral.EigenvalueTheory | None
    eigenvectors: spectral.EigenvectorTheory | None
    published: Published | None = None
    sources: Float[Array, "4 k p"] | None = None  # the variance from noise, tails, gain and offset
    shift: Float[Array, "k p"] | None = None  # what calibration errors add to K̄, to give `mean`
    pull: Array | None = None  # and to the rows of `spectrum.STATISTICS`, which `eigenvalues` leaves out
    basis: Array | None = None  # of a truncated fit: features × rank
    turn: Array | None = None  # how far noise turns the last direction kept towards the next, in radians
    shapes: spectral.EigenvectorTheory | None = None
    load: Array | None = None  # see `gram.validity`

    @property
    def centre(self) -> Float[Array, "k p"]:
        """K̄, from which realizations are measured."""
        return self.mean if self.shift is None else self.mean - self.shift


class Plan(NamedTuple):
    """What realizations need from the record."""

    sampler: Any
    frame: WhiteningTransform
    targets: spectrum.Targets | None
