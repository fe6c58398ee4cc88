"""The distributions of the white source behind the noise. Each is symmetric, with mean 0 and variance 1.

To add one, write a subclass of `Distribution` and list it in `DISTRIBUTIONS`.
"""

import abc
import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._errors import InputError, suggest
from .._runtime.devices import host_device
from ..linalg._lanes import fusion_barrier
from . import random

_GAUSSIAN_MOMENTS = np.array([3.0, 15.0, 105.0])


@dataclass(frozen=True)
class Distribution(abc.ABC):
    """A distribution of unit noise. The fields of a subclass are the numbers that follow its name.

    Attributes:
        example: How a user writes it, such as "student:5". The part before any colon is its name.
        gaussian: Whether it is the normal distribution, which the fastest samplers need.
    """

    example: ClassVar[str]
    gaussian: ClassVar[bool] = False

    @abc.abstractmethod
    def moments(self, rows: int) -> np.ndarray:
        """Return the fourth, sixth and eighth moments, as they act on a record of this many rows."""

    @abc.abstractmethod
    def variate(self, random_bits: Array) -> Array:
        """Turn each 64 random bits into one float32 draw."""

    @classmethod
    def name(cls) -> str:
        """Return the word that selects this distribution."""
        return cls.example.partition(":")[0]

    def __str__(self) -> str:
        return ":".join([self.name(), *(f"{number:.12g}" for number in dataclasses.astuple(self))])

    def cumulants(self, rows: int) -> tuple[float, float, float]:
        """Return the fourth, sixth and eighth cumulants. The first of them is the excess kurtosis."""
        m4, m6, m8 = self.moments(rows)
        return m4 - 3, m6 - 15 * m4 + 30, m8 - 28 * m6 - 35 * m4**2 + 420 * m4 - 630

    def draw(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike = jnp.float64) -> Array:
        """Return an array of draws for one key, with the same counters as `random.normal`."""
        counters = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
        return self.variate(random.bits(key, counters)).astype(dtype)

    def fixed_draws(self, count: int) -> np.ndarray:
        """Return draws that are the same at every call, for calibrating an estimator of sigma."""
        with jax.enable_x64(), jax.ensure_compile_time_eval(), jax.default_device(host_device()):
            return np.asarray(self.draw(jnp.uint64(0), (count,)))


def _signed_uniform(random_bits: Array) -> Array:
    """Return draws that are uniform on (−1, 1)."""
    return (random.to_signed_integer(random_bits) + 0.5) * 2.0**-31


@dataclass(frozen=True)
class Gaussian(Distribution):
    """The normal distribution."""

    example = "gaussian"
    gaussian = True

    def moments(self, rows: int) -> np.ndarray:
        return _GAUSSIAN_MOMENTS

    def variate(self, random_bits: Array) -> Array:
        return random.to_normal(random_bits)


@dataclass(frozen=True)
class Laplace(Distribution):
    """The double exponential distribution, whose tails are heavier than the normal's."""

    example = "laplace"

    def moments(self, rows: int) -> np.ndarray:
        return np.array([6.0, 90.0, 2520.0])

    def variate(self, random_bits: Array) -> Array:
        signed_scale = jnp.where(_signed_uniform(random_bits) < 0, 0.5**0.5, -(0.5**0.5))
        return fusion_barrier(jnp.log(random.to_unit_interval(random_bits)) * signed_scale)


@dataclass(frozen=True)
class Uniform(Distribution):
    """The uniform distribution, which rounding errors follow."""

    example = "uniform"

    def moments(self, rows: int) -> np.ndarray:
        return np.array([9 / 5, 27 / 7, 9.0])

    def variate(self, random_bits: Array) -> Array:
        return fusion_barrier(3**0.5 * _signed_uniform(random_bits))


# The moments of Student's t are integrated numerically, on a grid that is dense near zero. On a short
# record the integral still reaches 10 standard deviations, so that it cuts only the far tail.
_STUDENT_GRID_POINTS = 4000
_STUDENT_LEAST_CUTOFF = 10.0
# Below this, (eˣ − 1)/x loses digits in float32, and 1 + x/2 is within 2e-5 of it.
_SERIES_BELOW = 1e-2


@dataclass(frozen=True)
class Student(Distribution):
    """Student's t distribution with `freedom` degrees of freedom."""

    freedom: float
    example = "student:5"

    def __post_init__(self) -> None:
        if self.freedom <= 4:
            raise InputError(
                f"Student's t with {self.freedom:g} degrees of freedom has no fourth moment, so X'X has no "
                "variance. Use more than 4, or outliers:SHARE:SIZE for heavier tails."
            )

    def moments(self, rows: int) -> np.ndarray:
        """Return the moments of the distribution cut off at √rows standard deviations.

        A draw beyond that outweighs all the rest of the record's noise. K is a ratio, so it does not grow
        with such a draw, and the uncut moments, which may be infinite, would overstate its variance.
        """
        cutoff = max(rows**0.5, _STUDENT_LEAST_CUTOFF)
        z = np.sinh(np.linspace(0, math.asinh(cutoff), _STUDENT_GRID_POINTS))
        density = np.exp(-(self.freedom + 1) / 2 * np.log1p(z**2 / (self.freedom - 2)))
        mass, second, *higher = np.trapezoid(density * z ** np.arange(0, 9, 2)[:, None], z)
        return np.array(higher) / mass / (second / mass) ** np.array([2, 3, 4])

    def variate(self, random_bits: Array) -> Array:
        """Use Bailey's method, which is the Box–Muller transform with a longer radius."""
        exponent = -2 / self.freedom * jnp.log(random.to_unit_interval(random_bits))
        exact = (jnp.exp(exponent) - 1) / jnp.maximum(exponent, _SERIES_BELOW)
        growth = jnp.where(exponent > _SERIES_BELOW, exact, 1 + exponent / 2)
        return fusion_barrier(random.to_normal(random_bits) * jnp.sqrt(growth * (1 - 2 / self.freedom)))


# The eighth moment grows as the eighth power of the size, and this bound keeps it far from overflow.
_LARGEST_OUTLIER = 1e6


@dataclass(frozen=True)
class Outliers(Distribution):
    """A mixture of two normals: a `share` of the samples has `size` times the spread of the others."""

    share: float
    size: float
    example = "outliers:0.01:10"

    def __post_init__(self) -> None:
        if not (0 < self.share < 1 and 1 <= self.size <= _LARGEST_OUTLIER):
            raise InputError(
                f"In {str(self)!r} the share of outliers must lie between 0 and 1, and their size, in "
                "standard deviations of the other samples, from 1 to a million. "
                f"Write it as in {self.example}."
            )

    def moments(self, rows: int) -> np.ndarray:
        variance, *higher = 1 - self.share + self.share * self.size ** np.array([2.0, 4, 6, 8])
        return _GAUSSIAN_MOMENTS * np.array(higher) / variance ** np.array([2, 3, 4])

    def variate(self, random_bits: Array) -> Array:
        is_outlier = random.bits(random_bits, 0) < np.uint64(self.share * 2.0**64)
        usual = 1 / math.sqrt(1 - self.share + self.share * self.size**2)
        scale = jnp.where(is_outlier, jnp.float32(self.size * usual), jnp.float32(usual))
        return fusion_barrier(random.to_normal(random_bits) * scale)


DISTRIBUTIONS: list[type[Distribution]] = [
    Gaussian,
    Laplace,
    Uniform,
    Student,
    Outliers,
]


def parse_distribution(text: object) -> Distribution:
    """Return the distribution that a user's text names, such as "laplace" or "student:5"."""
    name, *arguments = text.strip().lower().split(":") if isinstance(text, str) else [""]
    kind = next((kind for kind in DISTRIBUTIONS if kind.name() == name), None)
    if kind is None:
        examples = [kind.example for kind in DISTRIBUTIONS]
        raise InputError(f"Unknown distribution {text!r}. {suggest(text, examples)}")
    try:
        numbers = [float(argument) for argument in arguments]
    except ValueError:
        numbers = [math.nan]
    if len(numbers) != len(dataclasses.fields(kind)) or not np.isfinite(numbers).all():
        raise InputError(f"The distribution {text!r} is not well formed. Write it as in {kind.example}.")
    return kind(*numbers)
