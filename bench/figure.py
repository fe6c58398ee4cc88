"""Draw the README's figure, docs/images/three_bus.png: python bench/figure.py"""

from pathlib import Path

import numpy as np

import koopjax
from koopjax._examples.simulate import three_bus
from koopjax._report.figures import style
from koopjax._report.figures.densities import normal

TARGET = Path(__file__).parents[1] / "docs" / "images" / "three_bus.png"
SIGMA = 1e-3
ELEMENT = (0, 1)


def main() -> None:
    record = three_bus()
    swept = koopjax.sweep(record, sigmas="1e-5:10:13", eigenvalues=False)
    result = koopjax.validate(record, SIGMA, eigenvalues=False)
    figure, ((left, right),) = style.grid(1, 2, 3.0, 7.6)
    name = "K[{}, {}]".format(*(record.channels[k] for k in ELEMENT))

    heights, edges = np.histogram(result.draws[:, *ELEMENT], 45, density=True)
    left.stairs(heights, edges, fill=True, color=style.PALE)
    right.plot(swept.levels, np.sqrt(swept.empirical.variance[:, *ELEMENT]), "o", c=style.INK, ms=4, zorder=3)
    x = np.linspace(edges[0], edges[-1], 200)
    for theory, colour in style.COLOURS.items():
        look, law = {"c": colour, "ls": style.DASHES[theory], "lw": 1.8}, getattr(result, theory)
        left.plot(x, normal(x, law.mean[ELEMENT], np.sqrt(law.variance[ELEMENT])), **look)
        right.plot(swept.levels, np.sqrt(getattr(swept, theory).variance[:, *ELEMENT]), **look)
    left.set(xlabel=name, ylabel="density", yticks=[], xlim=(x[0], x[-1] + 0.1 * np.ptp(x)))
    style.title(left, f"Three-bus system: one element of K at σ = {SIGMA:g}")
    style.log_axis(right, "x", swept.levels)
    style.log_axis(right, "y", np.sqrt(swept.empirical.variance[:, *ELEMENT]), least=2.5)
    right.set(xlabel="sensor noise σ", ylabel="standard deviation")
    style.title(right, "Its spread, from signal-dominated to pure noise")

    excess = np.sqrt(result.published.variance / result.empirical.variance)[ELEMENT]
    for axes, x, y, text, colour in (
        (left, 0.37, 0.25, "Monte Carlo", style.INK),
        (left, 0.66, 0.72, "analytic theory", style.BLUE),
        (left, 0.76, 0.19, f"published:\n{excess:.0f}× too wide", style.VERMILION),
        (right, 0.05, 0.94, "published formula", style.VERMILION),
        (right, 0.36, 0.34, "analytic theory", style.BLUE),
        (right, 0.36, 0.27, "● Monte Carlo", style.INK),
    ):
        axes.text(x, y, text, transform=axes.transAxes, c=colour, size=style.SIZE)

    figure.set_layout_engine("constrained", wspace=0.06)
    figure.savefig(TARGET, dpi=190, metadata={"Software": None})


if __name__ == "__main__":
    main()
