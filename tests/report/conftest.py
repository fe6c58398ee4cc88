"""Results to draw. Their names hold markup, formulas and control characters, which must stay text."""

import dataclasses

import numpy as np
import pytest

import koopjax
from koopjax._examples.simulate import three_bus

NAMES = ("<b>x</b>", "$a_$", "[red]", "=1+1")


@pytest.fixture(scope="session")
def record():
    return dataclasses.replace(
        three_bus(),
        channels=NAMES,
        units=("rad", "$^$", "<i>", "pu"),
        source="<script>.csv",
        dropped={"<s>status": "it is constant"},
        notes=("Time was read from <time>.",),
        warnings=("Stamps \x1b[31m repeat.",),
    )


@pytest.fixture(scope="session")
def validation(record):
    return koopjax.validate(record, 1e-3, samples=8000, eigensolver="lapack")


@pytest.fixture(scope="session")
def swept(record):
    return koopjax.sweep(record, 1e-3, scales=[10, 0, 1], samples=8000, eigensolver="lapack")


@pytest.fixture(scope="session")
def ringdown():
    time = np.arange(300)[:, None] / 15
    values = np.exp(-0.15 * time) * np.cos(np.pi * time + [0, 3]) * [1, 0.4]
    values += 0.3 * np.exp(-0.1 * time) * np.cos(2.6 * np.pi * time)
    values += 0.01 * np.random.default_rng(0).normal(size=values.shape)
    return koopjax.Record(
        values, 1 / 15, ("_x", "$a_$"), ("Hz", "Hz"), time[:, 0], notes=("Read with care.",)
    )


@pytest.fixture(scope="session")
def found(ringdown):
    return koopjax.modes(ringdown, sigma=0.01, min_damping=0.03)


@pytest.fixture(scope="session")
def plan(ringdown):
    return koopjax.budget(ringdown, sigma=0.01, half_width=2e-4, samples=0)
