"""Records at the edge of what can be analysed, for the property that every command gives a result or refuses.

Each kind is drawn from a seed. Pass `rows` and `channels` to keep the shape fixed, so that a command which
compiles does so once.
"""

import zlib

import numpy as np
import pytest

import koopjax


def _levels(generator, channels):
    return generator.choice([-1, 1], channels) * 10.0 ** generator.uniform(-2, 3, channels)


def _after(generator, rows, channels):
    """For each channel, whether each row comes after a random one."""
    return np.arange(rows)[:, None] >= generator.integers(1, rows, channels)


def constant(generator, rows, channels):
    return np.ones((rows, 1)) * _levels(generator, channels)


def zeros(generator, rows, channels):
    return np.zeros((rows, channels))


def ramp(generator, rows, channels):
    return constant(generator, rows, channels) + np.outer(np.arange(rows), _levels(generator, channels))


def parabola(generator, rows, channels):
    return np.outer(np.linspace(-1, generator.uniform(0, 3), rows) ** 2, _levels(generator, channels))


def step(generator, rows, channels):
    return _after(generator, rows, channels) * _levels(generator, channels)


def stairs(generator, rows, channels):
    """A ramp with equal steps at equal intervals."""
    return ramp(generator, rows, channels) + (np.arange(rows) // generator.integers(7, rows // 2))[:, None]


def random_steps(generator, rows, channels):
    return sum(step(generator, rows, channels) for _ in range(generator.integers(5, 10)))


def kink(generator, rows, channels):
    """Level, and then a ramp."""
    return np.cumsum(step(generator, rows, channels), axis=0)


def spike(generator, rows, channels):
    values = constant(generator, rows, channels)
    values[generator.choice([0, rows - 1, generator.integers(rows)])] += _levels(generator, channels)
    return values


def repeated_rows(generator, rows, channels):
    """A few rows of noise, over and over."""
    return np.resize(generator.standard_normal((generator.integers(2, 12), channels)), (rows, channels))


def held_rows(generator, rows, channels):
    """Noise from a sensor that updates more slowly than it is logged."""
    return np.repeat(generator.standard_normal((rows, channels)), generator.integers(2, 20), axis=0)[:rows]


def repeated_columns(generator, rows, channels):
    return np.cumsum(generator.standard_normal((rows, 1)), axis=0) * np.ones(channels)


def noisy_spike(generator, rows, channels):
    return spike(generator, rows, channels) + 1e-9 * generator.standard_normal((rows, channels))


def mixed(generator, rows, channels):
    """Each channel of another kind."""
    kinds = generator.choice([constant, zeros, ramp, parabola, step, kink, spike, held_rows], channels)
    return np.hstack([kind(generator, rows, 1) for kind in kinds])


WITHOUT_OSCILLATION = (constant, zeros, ramp, parabola, step, stairs, random_steps, kink, spike, noisy_spike)
KINDS = (*WITHOUT_OSCILLATION, repeated_rows, held_rows, repeated_columns, mixed)

each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


def draw(kind, seed, rows=None, channels=None):
    """Return time × channel values of that kind. Sizes that are not given are drawn too."""
    generator = np.random.default_rng([zlib.crc32(kind.__name__.encode()), seed])
    rows = rows or int(generator.choice([20, 45, 130, 400]))
    return kind(generator, rows, channels or int(generator.integers(1, 4)))


def result_or_refusal(command, values, **options):
    """Return the result, which must print and tabulate, or None for an InputError. Other errors escape."""
    try:
        result = command(values, **options)
    except koopjax.InputError as error:
        assert str(error).endswith((".", "?"))
        return None
    assert str(result) and result.tables()
    return result
