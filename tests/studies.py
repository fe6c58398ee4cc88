"""Studies that are prepared but not run, for tests of what the engine decides."""

from unittest import mock

import jax

from koopjax._operator.prepare import prepare, record_for
from koopjax._operator.sensing import noise_of
from koopjax._options import Options
from koopjax._runtime import devices


def study_of(values, sigma, platform="cpu", **options):
    """Return the study that `validate` would run on this platform."""
    options = Options(**options)
    record = record_for(values, options)
    with jax.enable_x64(), mock.patch.object(devices, "platform_of", return_value=platform):
        return prepare(record, noise_of(record, sigma, options), options)
