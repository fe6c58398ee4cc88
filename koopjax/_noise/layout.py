"""What the noise model needs to know about a record: its rows, its segments and its sensors."""

from typing import NamedTuple, Protocol

from jax import Array
from jaxtyping import Float, Int


class Sensors(NamedTuple):
    """What is known of the sensors besides sigma. A field that is None does not apply.

    Attributes:
        taps: The impulse responses of the distinct noise filters, one a row, each of unit norm.
        group: For each channel, the row of `taps` that filters its noise.
        gain: The size of the gain errors: standard deviations or a covariance matrix, like sigma.
        offset: The size of the offset errors, in the same form.
    """

    taps: Float[Array, "filters taps"] | None = None
    group: Int[Array, " channels"] | None = None
    gain: Array | None = None
    offset: Array | None = None

    @property
    def filter_length(self) -> int:
        """The number of taps in each filter, which is 1 for white noise."""
        return 1 if self.taps is None else self.taps.shape[1]

    @property
    def filter_count(self) -> int:
        """The number of distinct filters. White noise counts as one."""
        return 1 if self.taps is None else len(self.taps)


class SensedRecord(Protocol):
    """A record as the noise model sees it. Its arrays may end in rows of padding."""

    @property
    def values(self) -> Float[Array, "rows channels"]:
        """The readings."""

    @property
    def trend(self) -> Float[Array, "rows terms"]:
        """An orthonormal basis of the trends that are removed from each channel."""

    @property
    def starts(self) -> Int[Array, " segments"]:
        """The first row of each segment. The noise of different segments is independent."""

    @property
    def sensors(self) -> Sensors:
        """The filters and calibration errors."""

    def mask_rows(self, series: Array) -> Array:
        """Return `series`, which has one entry for each row, with zeros on the padding."""
