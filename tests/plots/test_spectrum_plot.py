import matplotlib.pyplot as plt
import numpy as np
import pytest
from drawn import assert_nothing_is_cut_off, key, texts, wording

import xbreaks


def test_power_has_a_panel_per_channel_and_a_line_per_segment(result):
    axes, power = result.breaks.plot_spectrum(), result.breaks.spectrum()["power"]
    assert [ax.get_title() for ax in axes] == list("abcd")
    for ax in axes:
        expected = power.sel(target=ax.get_title())
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    assert (ax.get_xlim(), ax.get_xlabel(), ax.get_yscale()) == ((0, 5), "frequency [Hz]", "log")
    (legend,) = ax.figure.legends
    assert texts(legend.get_texts()) == ["Segment 0: 0 to 14.9 s", "Segment 1: 15 to 29.9 s"]
    assert_nothing_is_cut_off(ax.figure)


def test_a_directed_measure_is_high_in_the_panel_of_its_link(result):
    axes = result.breaks.plot_spectrum(0, measure="pdc", channels=["b", "a"], frequencies=[2, 1])
    heights = {ax.get_title(): ax.lines[0].get_ydata() for ax in axes}
    assert list(heights) == ["b → b", "a → b", "b → a", "a → a"]
    assert heights["a → b"].min() > 0.5 > 0.05 > heights["b → a"].max()
    assert axes[0].lines[0].get_xdata().tolist() == [1, 2]


def test_an_unstable_segment_is_left_out_of_the_key(result):
    exploding = result.assign(coefficients=result["coefficients"].copy())
    exploding["coefficients"][1, 0] = 2 * np.eye(4)
    _, ax = plt.subplots()
    with pytest.warns(UserWarning, match="unstable"):
        exploding.breaks.plot_spectrum(channels="a", ax=ax)
    assert [name.partition(":")[0] for name in key(ax)] == ["Segment 0"]
    assert ax.get_legend().get_title().get_text() == "1 segment left out (unstable)"
    with pytest.warns(UserWarning, match="unstable"):
        [empty] = exploding.breaks.plot_spectrum(1, channels="a")
    assert not empty.lines
    exploding.breaks.plot_spectrum(0, channels="a")  # which does not warn of the other segment


def test_channels_that_are_left_out_are_counted(noise, monkeypatch):
    monkeypatch.setattr("xbreaks._plots.spectrum._MAX_PANELS", 4)
    axes = noise(channel=range(3)).breaks.plot_spectrum(measure="coherence")
    assert len(axes) == 4
    assert "first 2 of 3 channels" in wording(axes[0].figure)


@pytest.mark.parametrize("measure", ["power", "pdc"])
def test_draws_get_a_band_around_each_line(measure):
    data = xbreaks.simulate("paper1")["data"][:, :3]
    draws = data.breaks.fit([100, 200]).breaks.bootstrap(data, 40)
    axes = draws.breaks.plot_spectrum([2], measure=measure, frequencies=[0.1, 0.2], level=0.8)
    values = draws.breaks.spectrum([0.1, 0.2])[measure].isel(segment=2, target=0)
    if measure == "power":
        band = np.exp(xbreaks.confidence_band(np.log(values), 0.8))
    else:
        band = xbreaks.confidence_band(values.isel(source=0), 0.8).clip(0, 1)
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), band["estimate"])
    outline = np.unique(axes[0].collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(outline, np.unique([band["lower"], band["upper"]]))
    assert axes[0].figure.legends[0].get_title().get_text() == "with 80% bands"
