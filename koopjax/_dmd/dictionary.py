"""Dictionaries: the map ψ from a row of channels to a row of features.

"identity" gives DMD. "quadratic" gives [x, x²], the paper's extended DMD (EDMD). "polynomial:D" gives every
monomial up to degree D, with the constant. A JAX function of one row may stand in for any of these.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import InputError, suggest

Dictionary = str | Callable[[Array], Array]


def degree_of(dictionary: str) -> int:
    """Return D for "polynomial:D", and 0 for any other name."""
    found = re.fullmatch(r"polynomial:([1-9][0-9]{0,2})", dictionary)
    return int(found[1]) if found else 0


def check_dictionary(dictionary: Dictionary) -> None:
    """Raise an `InputError` unless this is a known name or a hashable function."""
    if callable(dictionary):
        if not isinstance(dictionary, Hashable):
            raise InputError("The dictionary must be hashable. Wrap it in a plain function.")
    elif not isinstance(dictionary, str) or not (
        dictionary in ("identity", "quadratic") or degree_of(dictionary)
    ):
        hint = suggest(dictionary, ["identity", "quadratic", "polynomial:2", "polynomial:3"])
        raise InputError(f"Unknown dictionary {dictionary!r}. {hint}")


def _monomials(dictionary: str, channels: int) -> list[tuple[int, ...]]:
    """Return, for each feature, the channels that are multiplied in it."""
    if degree := degree_of(dictionary):
        powers = (itertools.combinations_with_replacement(range(channels), k) for k in range(degree + 1))
        return list(itertools.chain.from_iterable(powers))
    exponents = (1, 2) if dictionary == "quadratic" else (1,)
    return [(channel,) * exponent for exponent in exponents for channel in range(channels)]


def count_features(dictionary: Dictionary, channels: int) -> int:
    """Return the number of features in one row. A function that cannot serve as a dictionary is refused."""
    if isinstance(dictionary, str):
        degree = degree_of(dictionary)
        return math.comb(channels + degree, degree) if degree else len(_monomials(dictionary, channels))
    wanted = f"It must be a JAX function from one row, of shape ({channels},), to a real 1-D array."
    try:
        row = jax.eval_shape(dictionary, jax.ShapeDtypeStruct((channels,), jnp.float64))
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"The dictionary cannot be traced: {cause} {wanted}") from error
    if getattr(row, "ndim", 0) != 1 or row.size == 0 or not jnp.issubdtype(row.dtype, jnp.floating):
        raise InputError(f"The dictionary returned {row}. {wanted}")
    return int(row.size)


def lift(dictionary: Dictionary, values: Array) -> Array:
    """Return the features of each row of `values`."""
    if callable(dictionary):
        return jax.vmap(dictionary)(values).astype(values.dtype)
    if dictionary == "identity":
        return values
    if dictionary == "quadratic":
        return jnp.concatenate([values, values**2], axis=1)
    # Short monomials are filled up with a column of ones, so that all have the same length.
    channels = values.shape[1]
    degree = degree_of(dictionary)
    with_ones = jnp.pad(values, ((0, 0), (0, 1)), constant_values=1)
    factors = jnp.array(
        [term + (channels,) * (degree - len(term)) for term in _monomials(dictionary, channels)]
    )
    first, *others = (with_ones[:, factors[:, k]] for k in range(degree))
    return math.prod(others, start=first)


def paper_feature_sigma(dictionary: Dictionary, sigma: Array, inputs: int = 0) -> Array:
    """Return the sigma that the paper puts on the features: Σ on the channels, and 3Σ² on their squares.

    The square is taken elementwise. Control inputs have no squares, and come last.
    """
    if dictionary != "quadratic":
        return sigma
    n = len(sigma)
    states = n - inputs
    order = np.r_[:states, n : n + states, states:n]
    if sigma.ndim == 1:
        return jnp.concatenate([sigma, 3**0.5 * sigma**2])[order]
    zero = jnp.zeros_like(sigma)
    return jnp.block([[sigma, zero], [zero, 3 * sigma**2]])[order][:, order]


def feature_names(dictionary: Dictionary, channels: Sequence[str], delays: int = 1) -> tuple[str, ...]:
    """Return a name for each column of a snapshot, such as "a", "a*b^2" or "a[t+1]"."""
    if callable(dictionary):
        names = [f"psi{k}" for k in range(count_features(dictionary, len(channels)))]
    else:
        names = [
            "*".join(channels[c] + (f"^{k}" if k > 1 else "") for c, k in Counter(term).items()) or "1"
            for term in _monomials(dictionary, len(channels))
        ]
    return tuple(name + (f"[t+{lag}]" if lag else "") for lag in range(delays) for name in names)
