import re

import numpy as np
import pandas as pd
import pytest
from support import small

import spatialfit
from spatialfit import plots

STANDS = """objects trees by stand; points plots; estimate base; estimate b per trees.type;
estimate own per plots.stand random;
fit plots.value = base + own + sum(trees within 20: b * exp(-distance / 5));"""


@pytest.fixture(scope="module")
def stands():
    """Five stands that share their coordinates, with eight types of tree."""
    rng = np.random.default_rng(0)
    trees = pd.concat(small.trees().assign(stand=name) for name in "ABCDE")
    points = pd.concat(small.plots()[:20].assign(stand=name) for name in "ABCDE")
    trees["type"] = rng.integers(1, 9, len(trees))
    points["value"] = np.repeat([0, 5, 9, 2, 4], 20) + rng.normal(size=100)
    return spatialfit.loads(STANDS).fit(trees=trees, plots=points)


def test_the_report_opens_in_words_and_states_its_methods(tmp_path):
    fit = small.fit()
    fit.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    what, proof, reach = re.findall("<p>(.*)</p>", page.partition("<h2>")[0])
    assert "predicts value at 60 points" in what
    assert proof.startswith("Proven best fit")
    assert f"to {fit.to_dict()['reach'][0]['within_90']:.3g}," in reach
    (methods,) = re.findall("<blockquote>(.*)</blockquote>", page)
    assert "scale from 1 to 10 in steps of 1" in methods
    assert "bootstrap" not in methods
    assert "profile" not in methods


def test_many_levels_share_their_axes(stands):
    panels = plots.influence(stands).axes
    assert len(panels) == 8
    assert len({(axes.get_xlim(), axes.get_ylim()) for axes in panels}) == 1


def test_every_plot_is_mapped(stands):
    for draw in (plots.residual_map, plots.surface):
        assert [box.title for box in draw(stands).boxes] == [*"ABCDE", "Key"]
    levels = [axes.images[0].get_array().mean() for axes in plots.surface(stands).axes[:5]]
    assert levels == pytest.approx([0, 5, 9, 2, 4], abs=1)


def test_random_effects_are_drawn_and_a_new_level_is_average(stands):
    (axes,) = plots.random_effects(stands).axes
    assert [text.get_text() for text in axes.texts] == [*"ADEBC"]
    new = stands.predict(plots={"x": [50], "y": [50], "stand": ["Z"]})
    assert list(new.predicted) == pytest.approx([stands.estimates["base"]])
    (diagnostic,) = [x for x in new.attrs["diagnostics"] if x["code"] == "new-random-level"]
    assert 'never saw own["Z"], so 0 is used' in diagnostic["message"]
    assert diagnostic["message"] in new.attrs["warnings"]


def test_a_map_is_of_an_average_random_level_and_needs_no_spread():
    text = """objects trees; points plots; estimate base; estimate b; estimate sd in [0.1, 20];
    estimate own per plots.site random; minimize normal(sd * plots.weight);
    fit plots.value = base + own + sum(trees within 20: b);"""
    points = small.plots().assign(site=np.arange(60) % 4)
    points["value"] += 5 * points.site
    fit = spatialfit.loads(text).fit(trees=small.trees(), plots=points)
    cell = fit.predict(grid=10, extent=[45, 45, 55, 55])
    count = (np.hypot(small.trees().x - 50, small.trees().y - 50) <= 20).sum()
    assert list(cell.predicted) == pytest.approx(
        [fit.estimates["base"] + count * fit.estimates["b"]]
    )


def test_a_label_that_no_font_can_draw_is_numbered_and_warned_of(monkeypatch):
    monkeypatch.setattr("matplotlib.font_manager.findSystemFonts", list)
    fit = small.fit(trees=small.trees().assign(type=lambda t: t.type.map({1: "松", 2: "épicéa"})))
    with pytest.warns(UserWarning, match="#1 for 松"):
        figure = plots.influence(fit)
    assert {text.get_text().strip() for text in figure.axes[0].get_legend().get_texts()} == {
        "#1",
        "épicéa",
    }


def test_the_report_shows_a_warning_about_its_figures(monkeypatch, tmp_path):
    monkeypatch.setattr("matplotlib.font_manager.findSystemFonts", list)
    fit = small.fit(trees=small.trees().assign(type=lambda t: t.type.map({1: "松", 2: "fir"})))
    with pytest.warns(UserWarning, match="#1 for 松") as caught:
        fit.report(tmp_path / "r.html")
    assert caught[0].filename == __file__
    assert f"<li>{caught[0].message}.</li>" in (tmp_path / "r.html").read_text(encoding="utf-8")
