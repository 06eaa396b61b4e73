import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from drawn import assert_nothing_is_cut_off, collection, links_of, node_centres, texts
from matplotlib.colors import to_hex


@pytest.mark.parametrize("positions", [None, {"a": (0, 0), "b": (3, 0), "c": (0, 2), "d": (3, 3)}])
def test_arrows_run_from_source_to_target_between_fixed_nodes(result, positions):
    axes = result.breaks.plot_network(threshold=0.8, positions=positions)
    centres = node_centres(axes[0])
    np.testing.assert_array_equal(node_centres(axes[1]), centres)
    if positions:
        np.testing.assert_allclose(centres, list(positions.values()), atol=1e-9)
    for ax, link, colour in zip(axes, [(0, 1), (2, 3)], ["#d55e00", "#0072b2"], strict=True):
        assert links_of(ax) == [link]
        assert to_hex(collection(ax, "edges").get_color()[0]) == colour


def test_positions_can_come_from_the_coordinates_of_a_grid(data):
    grid = xr.DataArray(
        data.values.reshape(300, 2, 2),
        {"time": data["time"], "lat": [40.1, 40.2], "lon": [-74.00000000001, -73.9]},
    )
    result = grid.breaks.fit([], channel_dim=["lat", "lon"])
    (ax,) = result.breaks.plot_network(positions=("lon", "lat"))
    expected = [(-74, 40.1), (-73.9, 40.1), (-74, 40.2), (-73.9, 40.2)]
    np.testing.assert_allclose(node_centres(ax), expected)
    assert texts(ax.texts)[0] == "40.1, -74"


@pytest.mark.parametrize("positions", [("lon", "lat"), ("lat", "lon")])
def test_a_narrow_grid_is_stretched_unless_it_lies_on_a_map(noise, positions):
    methods = noise(lon=[-0.28, 0.0], lat=np.linspace(35, 50, 8)).breaks
    (ax,) = methods.plot_network(positions=positions)
    assert_nothing_is_cut_off(ax.figure)
    assert (ax.get_xlabel(), ax.get_ylabel()) == positions
    sides = np.ptp(ax.transData.transform(node_centres(ax)), axis=0)
    assert sides.min() > 0.5 * sides.max() > 70
    node = collection(ax, "nodes").get_paths()[0].transformed(ax.transData).get_extents()
    assert node.width == pytest.approx(node.height)

    _, mapped = plt.subplots()
    mapped.plot([0, 1], [35, 50])
    methods.plot_network(positions=positions, ax=mapped)
    assert mapped.get_aspect() == 1


def test_given_axes_keep_their_ticks_only_where_nodes_have_positions(noise):
    methods = noise(channel=["a", "b"]).breaks
    _, (circle, mapped) = plt.subplots(1, 2)
    methods.plot_network(ax=circle)
    methods.plot_network(positions={"a": (0, 0), "b": (3, 1)}, ax=mapped)
    assert not circle.axison
    assert mapped.axison


@pytest.mark.parametrize(("max_links", "count"), [("auto", 40), (5, 5), (None, 90)])
def test_a_dense_network_shows_its_strongest_links_and_says_so(noise, max_links, count):
    result = noise(channel=range(10))
    weights = np.random.default_rng(1).normal(size=(10, 10)) * (1 - np.eye(10))
    dense = result.assign(coefficients=result["coefficients"].copy(data=weights[None, None]))
    (ax,) = dense.breaks.plot_network(max_links=max_links, standardize=False)
    assert_nothing_is_cut_off(ax.figure)
    drawn = links_of(ax)
    assert len(drawn) == count
    assert (
        min(abs(weights[target, source]) for source, target in drawn)
        == np.sort(abs(weights), axis=None)[-count]
    )
    assert (f"strongest {count} of 90 links" in texts(ax.texts)) == (count < 90)


def test_a_low_rank_part_is_no_link(result):
    common = xr.full_like(result["coefficients"], 2.0)
    both = result.assign(coefficients=result["coefficients"] + common, low_rank_coefficients=common)
    assert [links_of(ax) for ax in both.breaks.plot_network(threshold=0.8)] == [[(0, 1)], [(2, 3)]]


def test_an_arrow_passes_beside_a_node_that_lies_between_its_ends(result):
    on_a_line = {"a": (0, 0), "c": (1, 0), "b": (2, 0), "d": (3, 0)}
    (ax,) = result.breaks.plot_network(0, threshold=0.8, positions=on_a_line)
    (shaft,) = collection(ax, "edges").get_segments()
    assert not collection(ax, "nodes").get_paths()[2].contains_points(shaft).any()


def has_head(ax):
    return any(one.get_label() == "head" for one in ax.collections)


def test_names_of_electrodes_give_a_head(noise):
    names = ["Cz", "EEG FPZ-REF", "T3", "T8", "Oz.", "C4-A1", "Cz-Pz", "ECG"]
    methods = noise(channel=names).breaks
    (ax,) = methods.plot_network()
    expected = [(0, 0), (0, 1), (-1, 0), (1, 0), (0, -1), (0.5, 0), (0, -0.25), (0, -1.6)]
    np.testing.assert_allclose(node_centres(ax), expected, atol=1e-9)
    assert has_head(ax)
    assert_nothing_is_cut_off(ax.figure)
    assert not has_head(methods.plot_network(head=False)[0])


def test_names_that_only_resemble_electrodes_give_a_head_on_request(noise):
    methods = noise(channel=["P1", "P2", "T3", "T4"]).breaks
    assert not has_head(methods.plot_network()[0])
    assert has_head(methods.plot_network(head=True)[0])


def test_names_and_measured_positions_agree_on_a_standard_cap(noise):
    mne = pytest.importorskip("mne")
    montage = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)
    xyz = np.array([channel["loc"][:3] for channel in info["chs"]]).T
    named = noise(channel=montage.ch_names)
    measured = named.assign_coords(target=range(64), source=range(64)).assign_coords(
        {f"target_{axis}": ("target", values) for axis, values in zip("xyz", xyz, strict=True)}
    )
    one, other = (node_centres(result.breaks.plot_network()[0]) for result in (named, measured))
    assert np.linalg.norm(one - other, axis=1).max() < 0.25  # the distance between neighbours
    in_kilometres = measured.assign_coords(target_x=measured["target_x"] + 50)
    assert not has_head(in_kilometres.breaks.plot_network()[0])
