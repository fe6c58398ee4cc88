"""The fixed description of a fit. It is hashable, so one compilation serves every sigma and seed."""

from dataclasses import dataclass

from .._errors import InputError, check_choice, check_whole
from .dictionary import Dictionary, check_dictionary

NOISE_MODELS = ("sensor", "independent")
ESTIMATORS = ("least-squares", "total-least-squares", "forward-backward", "noise-corrected")
TREND_TERMS = {"none": 0, "mean": 1, "linear": 2}
MAX_DELAYS = 2048


@dataclass(frozen=True)
class Model:
    dictionary: Dictionary = "identity"
    noise: str = "sensor"
    estimator: str = "least-squares"
    delays: int = 1
    rank: int | None = None
    detrend: str = "none"

    def __post_init__(self) -> None:
        check_dictionary(self.dictionary)
        check_choice("noise model", self.noise, NOISE_MODELS)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("detrend", self.detrend, TREND_TERMS)
        object.__setattr__(self, "delays", check_whole("delays", self.delays, 1, MAX_DELAYS))
        if self.rank is not None:
            object.__setattr__(self, "rank", check_whole("rank", self.rank, 1, 10**6))

    @property
    def closed_form(self) -> bool:
        """Whether this is plain DMD or quadratic EDMD, which the closed-form theories cover."""
        return (
            self.dictionary in ("identity", "quadratic")
            and self.estimator == "least-squares"
            and self.delays == 1
            and self.rank is None
        )

    @property
    def shared(self) -> bool:
        """Whether X and Y carry the same noise draw."""
        return self.noise == "sensor"

    @property
    def squares_noise(self) -> bool:
        """Whether the noise is squared along with the record, so that it differs from row to row."""
        return self.shared and self.dictionary == "quadratic"

    def check_pairs(self, pairs: int, features: int, shape: tuple[int, ...]) -> None:
        """Refuse a record too short for the variance of K to exist."""
        if self.rank is not None and self.rank > features:
            raise InputError(f"rank is {self.rank}, but there are only {features} features. Lower the rank.")
        size = self.rank or features
        if pairs > size + 3:
            return
        remedy = "Use a longer window, or fewer channels or delays."
        if shape[0] < shape[1]:
            remedy = (
                "Arrays are time × channels, so this one is probably transposed: pass values.T. " + remedy
            )
        raise InputError(
            f"Too few rows: {shape[0]} rows of {shape[1]} channels give {pairs} snapshot pairs, and "
            f"a {size} × {size} operator needs at least {size + 4}. {remedy}"
        )
