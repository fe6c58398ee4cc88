"""The fixed description of a fit."""

from dataclasses import dataclass, field

from .._errors import InputError, check_choice, check_whole
from .._noise.distribution import Distribution, Gaussian
from .dictionary import Dictionary, check_dictionary
from .estimators import Estimator, LeastSquares, estimator_named

NOISE_MODELS = ("sensor", "independent")
TREND_TERMS = {"none": 0, "mean": 1, "linear": 2}
# These two only catch absurd values early. The limits on time and memory usually bind long before.
MAX_DELAYS = 2048
_MAX_RANK = 10**6
# The variance of a p × p operator exists only if there are at least p + 4 pairs (the paper's Theorem 1).
_SPARE_PAIRS = 4
# An array that is wider than tall, with at most this many rows, is probably sensors × time by mistake.
# With more rows it is more likely to be snapshots of a field. This only chooses the advice in a message.
_MOST_SENSORS_AS_ROWS = 32


@dataclass(frozen=True)
class Model:
    """Everything about a fit that shapes its program. It is hashable, so that it can key a compilation.

    Attributes:
        dictionary: The map from a row of channels to a row of features.
        noise: "sensor" if X and Y share one draw of noise, or "independent" if each gets its own.
        estimator: The name of the estimator.
        delays: The number of successive rows in one snapshot.
        rank: The number of leading directions that a truncated fit keeps, or None to keep all.
        detrend: The trend that is removed from each segment: a key of `TREND_TERMS`.
        inputs: The number of channels, at the end of the record, that are control inputs.
        distribution: The distribution of the white source behind the noise.
        coloured: Whether the noise passes through a filter.
        calibrated: Whether each realization draws gain or offset errors.
        snapshot_method: Whether a truncated fit uses the method of snapshots, for a wide record.
        solver: The estimator that `estimator` names.
    """

    dictionary: Dictionary = "identity"
    noise: str = "sensor"
    estimator: str = "least-squares"
    delays: int = 1
    rank: int | None = None
    detrend: str = "none"
    inputs: int = 0
    distribution: Distribution = field(default_factory=Gaussian)
    coloured: bool = False
    calibrated: bool = False
    snapshot_method: bool = False
    solver: Estimator = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_dictionary(self.dictionary)
        check_choice("noise model", self.noise, NOISE_MODELS)
        object.__setattr__(self, "solver", estimator_named(self.estimator))
        check_choice("detrend", self.detrend, TREND_TERMS)
        object.__setattr__(self, "delays", check_whole("delays", self.delays, 1, MAX_DELAYS))
        if self.rank is not None:
            object.__setattr__(self, "rank", check_whole("rank", self.rank, 1, _MAX_RANK))
        if not self.shared_noise and not self.white_gaussian_only:
            raise InputError(
                "The paper's `independent` noise is white and Gaussian, and no sensor makes it: X and Y get "
                "separate draws. A filter, a distribution, a gain and an offset describe one sensor, whose "
                "errors they share. Use noise 'sensor', or leave those options out."
            )

    @property
    def least_squares(self) -> bool:
        """Whether the estimator is ordinary least squares, which has faster and finer formulas."""
        return isinstance(self.solver, LeastSquares)

    @property
    def plain(self) -> bool:
        """Whether this is the paper's fit: DMD or quadratic EDMD by least squares, with nothing added."""
        return (
            self.dictionary in ("identity", "quadratic")
            and self.least_squares
            and self.delays == 1
            and self.rank is None
            and not self.inputs
        )

    @property
    def white_gaussian_only(self) -> bool:
        """Whether the only error is white Gaussian noise: no filter, heavy tails or calibration error."""
        return self.distribution.gaussian and not (self.coloured or self.calibrated)

    @property
    def has_closed_form(self) -> bool:
        """Whether the closed-form theory covers this fit."""
        return self.plain and self.white_gaussian_only

    @property
    def shared_noise(self) -> bool:
        """Whether X and Y carry the same draw of noise, as they do when one sensor records both."""
        return self.noise == "sensor"

    @property
    def noise_draws(self) -> int:
        """The number of times that one realization draws noise for the whole record."""
        return 1 if self.shared_noise else 2

    @property
    def additive_noise(self) -> bool:
        """Whether the noise is simply added to the features, and does not pass through the dictionary."""
        return self.dictionary == "identity" or (self.dictionary == "quadratic" and not self.shared_noise)

    @property
    def squares_noise(self) -> bool:
        """Whether the quadratic dictionary squares the noise along with the record."""
        return self.shared_noise and self.dictionary == "quadratic"

    def check_pairs(self, pairs: int, features: int, shape: tuple[int, ...], grid: bool = False) -> None:
        """Refuse a record that is too short for the variance of K to exist.

        `shape` is the record's rows and channels, and `grid` says that it came as time × height × width.
        """
        if self.rank is not None and self.rank > features:
            raise InputError(f"rank is {self.rank}, but there are only {features} features. Lower the rank.")
        size = (self.rank or features) + self.inputs * self.delays
        if pairs >= size + _SPARE_PAIRS:
            return
        if self.rank is not None:
            remedy = "Use a longer window, a lower rank or fewer delays."
        elif pairs > 1 + _SPARE_PAIRS:
            remedy = (
                f"Give a rank, such as --rank {min(10, pairs // 3)} or --rank auto. "
                "Or use a longer window, or fewer channels or delays."
            )
        else:
            remedy = "Use a longer window, or fewer channels or delays."
        if grid:
            remedy += " This array is time × height × width; separate records go in a list of 2-D arrays."
        elif self.rank is None and shape[0] < shape[1] and shape[0] <= _MOST_SENSORS_AS_ROWS:
            remedy = f"Rows are time, so this array is probably transposed: pass values.T. {remedy}"
        raise InputError(
            f"Too few rows: {shape[0]} rows of {shape[1]} channels give {pairs} snapshot pairs, and "
            f"a {size} × {size} operator needs at least {size + _SPARE_PAIRS}. {remedy}"
        )
