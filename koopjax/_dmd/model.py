"""The fixed description of a fit. It is hashable, so one compilation serves every sigma and seed."""

from dataclasses import dataclass, replace

from .._errors import InputError, check_choice, check_whole
from .._noise.distribution import Distribution
from .dictionary import Dictionary, check_dictionary

NOISE_MODELS = ("sensor", "independent")
ESTIMATORS = ("least-squares", "total-least-squares", "forward-backward", "noise-corrected")
TREND_TERMS = {"none": 0, "mean": 1, "linear": 2}
MAX_DELAYS = 2048
_MOST_SENSORS_AS_ROWS = 32


@dataclass(frozen=True)
class Model:
    dictionary: Dictionary = "identity"
    noise: str = "sensor"
    estimator: str = "least-squares"
    delays: int = 1
    rank: int | None = None
    detrend: str = "none"
    inputs: int = 0  # the last channels drive the system
    distribution: Distribution = Distribution()  # noqa: RUF009  (it is frozen)
    coloured: bool = False
    calibrated: bool = False  # whether gains or offsets are drawn
    wide: bool = False  # whether a truncated fit works on the products of snapshots, not of features
    format_1: bool = False  # expand about the mean that the moments in such a checkpoint are measured from

    def __post_init__(self) -> None:
        check_dictionary(self.dictionary)
        check_choice("noise model", self.noise, NOISE_MODELS)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("detrend", self.detrend, TREND_TERMS)
        object.__setattr__(self, "delays", check_whole("delays", self.delays, 1, MAX_DELAYS))
        if self.rank is not None:
            object.__setattr__(self, "rank", check_whole("rank", self.rank, 1, 10**6))
        if not self.shared and not self.textbook_noise:
            raise InputError(
                "The paper's `independent` noise is white and Gaussian, and no sensor makes it: X and Y get "
                "separate draws. A filter, a distribution, a gain and an offset describe one sensor, whose "
                "errors they share. Use noise 'sensor', or leave those options out."
            )

    @property
    def textbook_noise(self) -> bool:
        return self.distribution.gaussian and not (self.coloured or self.calibrated)

    @property
    def closed_form(self) -> bool:
        return self.plain and self.textbook_noise

    @property
    def by_least_squares(self) -> "Model":
        return replace(self, estimator="least-squares")

    @property
    def linear(self) -> bool:
        """Whether the noise is simply added to the features."""
        return self.dictionary == "identity" or (self.dictionary == "quadratic" and not self.shared)

    @property
    def copies(self) -> int:
        """The draws of noise on the record in one realization."""
        return 1 if self.shared else 2

    @property
    def plain(self) -> bool:
        """Whether this is the paper's fit: DMD or quadratic EDMD by least squares."""
        return (
            self.dictionary in ("identity", "quadratic")
            and self.estimator == "least-squares"
            and self.delays == 1
            and self.rank is None
            and not self.inputs
        )

    @property
    def shared(self) -> bool:
        """Whether X and Y carry the same noise draw."""
        return self.noise == "sensor"

    @property
    def squares_noise(self) -> bool:
        """Whether the noise is squared along with the record, so that it differs from row to row."""
        return self.shared and self.dictionary == "quadratic"

    def check_pairs(self, pairs: int, features: int, shape: tuple[int, ...], grid: bool = False) -> None:
        """Refuse a record too short for the variance of K to exist."""
        if self.rank is not None and self.rank > features:
            raise InputError(f"rank is {self.rank}, but there are only {features} features. Lower the rank.")
        size = (self.rank or features) + self.inputs * self.delays
        if pairs > size + 3:
            return
        remedy = "Use a longer window, or fewer channels or delays."
        if self.rank is not None:
            remedy = "Use a longer window, a lower rank or fewer delays."
        elif pairs > 5:
            remedy = f"Give a rank, such as --rank {min(10, pairs // 3)} or --rank auto. Or u{remedy[1:]}"
        if grid:
            remedy += " This array is time × height × width; separate records go in a list of 2-D arrays."
        elif self.rank is None and shape[0] < shape[1] and shape[0] <= _MOST_SENSORS_AS_ROWS:
            # A few long rows are likely to be sensors. Many are more likely to be snapshots of a field.
            remedy = f"Rows are time, so this array is probably transposed: pass values.T. {remedy}"
        raise InputError(
            f"Too few rows: {shape[0]} rows of {shape[1]} channels give {pairs} snapshot pairs, and "
            f"a {size} × {size} operator needs at least {size + 4}. {remedy}"
        )
