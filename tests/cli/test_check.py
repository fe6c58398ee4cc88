"""`koopjax check`."""

from types import SimpleNamespace

import jax
import pytest

from koopjax import InputError
from koopjax._cli import check
from koopjax._operator import device_check


@pytest.mark.slow
def test_check_passes_a_sound_device_and_fails_one_that_draws_other_numbers(command, monkeypatch):
    monkeypatch.setattr(check, "CASES", dict([next(iter(check.CASES.items()))]))
    monkeypatch.setattr(device_check, "_TIMED_SECONDS", 0.05)
    sound = command("check")
    assert (sound.status, sound.out.count(" ok\n")) == (0, 2)
    assert "Device: 1 × cpu" in sound.out

    validate = device_check.validate

    def off_by_a_hundredth(values, sigma, **options):
        return validate(values, sigma * (1 if options["device"] == "cpu" else 1.01), **options)

    monkeypatch.setattr(device_check, "validate", off_by_a_hundredth)
    faulty = command("check")
    assert (faulty.status, faulty.out.count("DIFFERS")) == (1, 1)


@pytest.mark.parametrize("platform", ["gpu", "cpu"])
def test_check_adds_a_cpu_for_the_reference_but_never_checks_it_in_place_of_a_gpu(monkeypatch, platform):
    settings = {}
    found = (SimpleNamespace(platform=platform),)
    monkeypatch.setattr(type(jax.config), "jax_platforms", "cuda")
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(check.devices, "find_devices", lambda _: found)
    if platform == "gpu":
        assert check._devices_to_check("auto") == found
    else:
        with pytest.raises(InputError, match="JAX_PLATFORMS=cuda"):
            check._devices_to_check("auto")
    assert settings == {"jax_platforms": "cuda,cpu"}
