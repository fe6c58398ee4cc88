"""Each theory's variance over the Monte Carlo's: the range over the elements of K.

python bench/accuracy.py [--isone voltage.csv]
"""

import argparse
from typing import Any

import numpy as np
from cases import PAPER_SIGMA, table

import koopjax
from koopjax._examples import simulate


def row(
    name: str, record: Any, label: str, sigma: Any, dictionary: str, noise: str, samples: int
) -> list[str]:
    options = {"dictionary": dictionary, "noise": noise, "samples": samples, "eigenvalues": False}
    result = koopjax.validate(record, sigma, **options)
    ratios = (result.verdicts[theory].ratios for theory in ("analytic", "published"))
    bias, error = np.abs(result.empirical.bias).max(), result.empirical.variance_error.max()
    return [name, dictionary, noise, label, *ratios, f"{bias:.2g}", f"{error:.1%}"]


def general_fits(values: np.ndarray) -> str:
    """On ISO-NE's disturbance, centred, and on a clean simulation."""
    wide, four, clean = (
        values - values.mean(axis=0),
        (values - values.mean(axis=0))[:, :4],
        simulate.three_bus(),
    )
    fits: dict[str, tuple[Any, dict[str, Any]]] = {
        "22 channels, rank 6": (wide, {"rank": 6}),
        "the same, total least squares": (wide, {"rank": 6, "estimator": "total-least-squares"}),
        "22 channels, 10 delays, rank 10": (wide, {"delays": 10, "rank": 10}),
        "4 channels, 3 delays": (four, {"delays": 3}),
        "the same, `ar:0.7`": (four, {"delays": 3, "noise_filter": "ar:0.7"}),
        "the same, `student:5`": (four, {"delays": 3, "distribution": "student:5"}),
        "the same, gain and offset": (four, {"delays": 3, "gain": 0.01, "offset": 0.005}),
        "three-bus, 2 delays": (clean, {"delays": 2}),
        "three-bus, `polynomial:2`": (clean, {"dictionary": "polynomial:2"}),
    }
    rows = []
    for name, (record, options) in fits.items():
        result = koopjax.validate(record, 0.005, samples=40_000, **options)
        rows.append(
            [name, result.sampler, *(result.verdicts[part].ratios for part in ("analytic", "eigenvalues"))]
        )
    return table(["fit", "sampler", "elements", "reliable eigenvalues"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--isone", help="the voltage magnitudes of ISO New England's case 3")
    options, three_bus = parser.parse_args(), simulate.three_bus()
    fits = [
        (dictionary, noise) for dictionary in ("identity", "quadratic") for noise in ("independent", "sensor")
    ]
    rows = [row("zeros", simulate.zero_signal(), "the paper's", PAPER_SIGMA, *fits[0], 200_000)]
    for fit in fits:
        for label, sigma in (("1e-6", 1e-6), ("1e-2", 1e-2), ("the paper's", PAPER_SIGMA)):
            rows.append(row("three-bus", three_bus, label, sigma, *fit, 200_000))
    if options.isone:
        record = koopjax.read(options.isone, window="0:50")
        rows.append(row("ISO-NE", record, "polynomial", "polynomial", *fits[0], 50_000))
        rows += [row("ISO-NE", record, "default", None, *fit, 50_000) for fit in fits[1:]]
    heading = [
        "record",
        "dictionary",
        "noise",
        "sigma",
        "analytic",
        "published",
        "bias (sd)",
        "standard error",
    ]
    print(table(heading, rows))
    if options.isone:
        print(general_fits(koopjax.read(options.isone, window="60:120").values))


if __name__ == "__main__":
    main()
