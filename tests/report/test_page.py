"""The page, and the files beside it."""

import base64
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from pages import Page, figures

import koopjax
from koopjax import InputError, plots
from koopjax._results.comparison import ADDED_NOISE

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def folder(validation, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    before = dict.copy(matplotlib.rcParams)
    validation.save(folder)
    plots.report(koopjax.load(folder), folder)
    assert dict.copy(matplotlib.rcParams) == before
    return folder


@pytest.mark.slow
def test_the_answer_comes_first_in_words(folder, validation):
    page = Page(folder)
    assert page.parts[page.parts.index("Findings") + 1] == validation.describe().splitlines()[2]
    assert "The analytic theory agrees with the Monte Carlo." in page.parts
    assert page.source.index(ADDED_NOISE) < page.source.index("<img") < page.source.index("realizations on")
    assert page.source.index("The published formula disagrees") < page.source.index("<img")
    assert validation.verdicts["published"].ratios in page.text


def test_the_page_holds_its_figures_and_needs_nothing_else(folder):
    page = Page(folder)
    others = {"budget", "damping", "report", "shapes", "spectrum", "stabilization", "sweep", "sweep_modes"}
    others |= {"correction", "operator", "forecast", "forecast_check", "damping_over_time", "spectrogram"}
    assert figures(folder) == {f"{name}.png" for name in set(plots.__all__) - others}
    embedded = [link.removeprefix("data:image/png;base64,") for link in page.links if link[0] != "#"]
    assert set(map(base64.b64decode, embedded)) == {path.read_bytes() for path in folder.glob("figures/*")}
    assert not page.tags & {"script", "link", "iframe"} and "url(" not in page.source


def test_names_stay_text(folder):
    page = Page(folder)
    assert not page.tags & {"b", "i", "s", "script", "time"}
    assert {"<b>x</b> → $a_$", "[red] → =1+1", "<script>.csv", "<i>"} <= set(page.parts)
    assert "\x1b" not in page.source


def test_every_decision_and_setting_is_listed(folder, validation):
    page = Page(folder)
    assert "<s>status\nit is constant" in page.text
    assert {"Time was read from <time>.", "Stamps \\x1b[31m repeat.", validation.input_hash} <= set(
        page.parts
    )
    assert {*validation.settings, *validation.law_verdicts} <= set(page.parts)


def test_the_table_gives_each_elements_interval(folder, validation):
    parts = Page(folder).parts
    row = parts.index("$a_$ → [red]")
    expected = [validation.operator[1, 2], *validation.empirical.interval()[1, 2]]
    spread = np.sqrt(validation.empirical.variance[1, 2])
    assert [float(cell) for cell in parts[row + 1 : row + 4]] == pytest.approx(expected, abs=0.06 * spread)


def test_what_cannot_be_drawn_is_explained(validation, tmp_path):
    still = replace(validation.empirical, variance=np.zeros((4, 4)))
    plots.report(replace(validation, empirical=still, eigenvalues=None, published=None), tmp_path)
    assert figures(tmp_path) == {"record.png"}
    text = Page(tmp_path).text
    assert "a sigma above 0" in text and "eigenvalues=True" in text


def test_a_sweep_says_where_each_theory_holds(swept, tmp_path):
    plots.report(swept, tmp_path)
    assert figures(tmp_path) == {"sweep.png", "sweep_modes.png", "record.png"}
    assert set(swept._ranges()) <= set(Page(tmp_path).parts)


@pytest.mark.slow
def test_formats_redrawing_and_stale_figures(plan, tmp_path):
    plots.report(plan, tmp_path, ["pdf", "svg"])
    assert figures(tmp_path) == {
        f"{n}.{kind}" for n in ("budget", "record") for kind in ("png", "pdf", "svg")
    }
    assert (tmp_path / "figures/budget.pdf").read_bytes().startswith(b"%PDF")
    assert ElementTree.parse(tmp_path / "figures/budget.svg").getroot().tag.endswith("svg")
    first = Page(tmp_path)
    assert first.parts[first.parts.index("Findings") + 1].startswith("The target can be met")

    (tmp_path / "figures/mine.png").touch()
    plan.save(tmp_path)
    plots.report(koopjax.load(tmp_path), str(tmp_path))
    assert Page(tmp_path).source == first.source
    assert figures(tmp_path) == {"budget.png", "record.png", "mine.png"}


def test_an_unknown_format_writes_nothing(plan, tmp_path):
    with pytest.raises(InputError, match="Unknown figure format 'jpeg'"):
        plots.report(plan, tmp_path, ["jpeg"])
    assert not any(tmp_path.iterdir())


def test_plots_needs_neither_pyplot_nor_jax():
    code = "import sys, koopjax.plots; assert not {'matplotlib.pyplot', 'jax'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
