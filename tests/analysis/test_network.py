import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

LINK = ["segment", "source", "target", "lag"]


@pytest.fixture(scope="module")
def known(result):
    """The result with four coefficients, and noise deviations of 1, 10, 1 and 1."""
    coefficients = xr.zeros_like(result["coefficients"])
    for lag, source, target, weight in [
        (1, "a", "b", 2.0),
        (2, "a", "b", -3.0),
        (1, "b", "c", 0.05),
        (1, "d", "d", 0.9),
    ]:
        coefficients[1].loc[{"lag": lag, "source": source, "target": target}] = weight
    noise = result["noise_covariance"].copy(data=[np.diag([1.0, 100, 1, 1])] * 2)
    return result.assign(coefficients=coefficients, noise_covariance=noise)


def test_edges_point_from_the_driving_channel_to_the_driven_one(result):
    edges = result.breaks.network(0.8)
    assert edges[LINK].to_numpy().tolist() == [[0, "a", "b", 1], [1, "c", "d", 2]]
    np.testing.assert_allclose(edges["weight"], [1.5, -1.5], atol=0.3)


def test_weights_are_standardized_by_the_noise(known):
    expected = pd.DataFrame(
        [(1, "a", "b", 1, 2.0, 0.2), (1, "a", "b", 2, -3.0, -0.3), (1, "b", "c", 1, 0.05, 0.5)],
        columns=[*LINK, "weight", "standardized_weight"],
    )
    pd.testing.assert_frame_equal(known.breaks.network(), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({"threshold": 0.25}, [-3, 0.05]),
        ({"threshold": 0.25, "standardize": False}, [2, -3]),
        ({"threshold": 0.4, "self_loops": True}, [0.05, 0.9]),
        ({"threshold": 9}, []),
    ],
)
def test_options_choose_the_edges(known, options, weights):
    assert known.breaks.network(**options)["weight"].tolist() == weights


def test_standardized_weights_do_not_depend_on_units(result, data):
    rescaled = (data * [1e-9, 1, 1e4, 30]).breaks.fit([150], lags=2)
    columns = [*LINK, "standardized_weight"]
    pd.testing.assert_frame_equal(
        rescaled.breaks.network(0.3)[columns], result.breaks.network(0.3)[columns], rtol=1e-4
    )


def test_a_channel_without_noise_keeps_its_coefficients(known):
    edges = known.assign(noise_covariance=0 * known["noise_covariance"]).breaks.network()
    assert edges["standardized_weight"].tolist() == [2, -3, 0.05]


def test_a_graph_has_every_channel_and_the_strongest_lag_of_each_link(known, tmp_path):
    nx.write_graphml(known.breaks.to_networkx(-1), tmp_path / "graph.xml")
    graph = nx.read_graphml(tmp_path / "graph.xml")
    assert list(graph.nodes) == list("abcd")
    assert dict(graph.edges) == {
        ("a", "b"): {"lag": 2, "weight": -3.0, "standardized_weight": pytest.approx(-0.3)},
        ("b", "c"): {"lag": 1, "weight": 0.05, "standardized_weight": pytest.approx(0.5)},
    }
    assert list(known.breaks.to_networkx(1, threshold=0.4).edges) == [("b", "c")]
    assert not known.breaks.to_networkx(0).edges


def test_networks_leave_out_a_low_rank_part(known):
    dense = xr.full_like(known["coefficients"], 0.1)
    both = known.assign(
        coefficients=known["coefficients"] + dense * 3 / 3, low_rank_coefficients=dense
    )
    pd.testing.assert_frame_equal(both.breaks.network(), known.breaks.network())
    assert list(both.breaks.to_networkx(1).edges) == [("a", "b"), ("b", "c")]


def test_bad_arguments_are_named(result, study_result):
    with pytest.raises(ValueError, match="no segment 2: they run from 0 to 1"):
        result.breaks.to_networkx(2)
    with pytest.raises(TypeError, match="by its number"):
        result.breaks.to_networkx(0.5)
    with pytest.raises(ValueError, match="0 or more"):
        result.breaks.network(-0.1)
    with pytest.raises(TypeError, match="threshold must be a number"):
        result.breaks.network("high")
    with pytest.raises(ValueError, match=r"3 recordings.*isel\(subject=0\)"):
        study_result.breaks.to_networkx(0)
    with pytest.raises(ValueError, match="no segment 1"):
        study_result.sel(subject="short").breaks.to_networkx(1)
    with pytest.raises(ValueError, match=r"status is '(no_usable_channel|too_few_samples)'"):
        study_result.sel(subject="empty").breaks.to_networkx(0)
    with pytest.raises(ValueError, match="'a' is repeated"):
        result.assign_coords(target=list("aacd"), source=list("aacd")).breaks.to_networkx(0)


@pytest.mark.parametrize(
    ("package", "extra", "call"),
    [
        ("networkx", "graph", lambda methods, data: methods.to_networkx(0)),
        ("matplotlib", "plot", lambda methods, data: methods.plot(data)),
        ("matplotlib", "plot", lambda methods, data: methods.plot_coefficients()),
        ("matplotlib", "plot", lambda methods, data: methods.plot_network()),
        ("matplotlib", "plot", lambda methods, data: methods.plot_diagnostics()),
    ],
)
def test_a_missing_extra_gives_the_install_command(result, data, monkeypatch, package, extra, call):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, package, None)
        with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
            call(result.breaks, data)


def test_a_selection_can_keep_the_numbers_of_its_segments(data, study, study_result):
    result = data.breaks.fit([100, 150, 220], lags=2)
    part, whole = result.isel(segment=[2, 3]), result.breaks.network()
    assert set(part.breaks.network()["segment"]) == {0, 1}
    expected = whole.query("segment >= 2").reset_index(drop=True)
    assert part.breaks.network(renumber=False).equals(expected)
    labels = result.breaks.labels(data)
    assert part.breaks.labels(data, renumber=False).equals(labels.where(labels >= 2, -1))
    later = study_result.isel(segment=[1]).breaks
    assert set(later.network(renumber=False)["segment"]) == {1}
    assert later.labels(study, renumber=False).max("time").values.tolist() == [1, -1, -1]
    with pytest.raises(ValueError, match="some have been dropped"):
        part.isel(breakpoint=[2]).breaks.network(renumber=False)
