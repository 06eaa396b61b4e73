"""From MNE's objects and files, and back as annotations."""

import numpy as np
import pytest
import scipy.io
import xarray as xr

import xbreaks
from xbreaks._analysis.sample_labels import to_annotations

mne = pytest.importorskip("mne")
mne.set_log_level("warning")

NAMES = ["Fz", "Cz", "Pz", "EOG", "STI"]
VALUES = 1e-5 * np.random.default_rng(0).normal(size=(5, 1000))
PLACES = {"Fz": [0, 0.06, 0.07], "Cz": [0, 0, 0.09], "Pz": [0, -0.06, 0.07]}


@pytest.fixture
def raw():
    info = mne.create_info(NAMES, 100, ["eeg"] * 3 + ["eog", "stim"])
    info["bads"] = ["Cz"]
    raw = mne.io.RawArray(VALUES.copy(), info, first_samp=37)
    return raw.set_montage(mne.channels.make_dig_montage(PLACES, coord_frame="head"))


def test_raw(raw):
    raw.set_annotations(mne.Annotations([2, 5], [1, 1], ["BAD_blink", "task"]))
    found, expected = xbreaks.as_recording(raw.crop(1)), VALUES[[0, 2]].T.copy()
    expected[200:300] = np.nan
    np.testing.assert_array_equal(found, expected[100:])
    np.testing.assert_array_equal(found["time"], raw.times)
    assert (found["channel"].values.tolist(), found.attrs) == (["Fz", "Pz"], {"units": "V"})
    result = found.breaks.fit([500])
    np.testing.assert_allclose([result[f"target_{axis}"][1] for axis in "xyz"], PLACES["Pz"])


def test_a_bad_annotation_blanks_only_its_channels(raw):
    raw.set_annotations(mne.Annotations([2, 5], [1, 1], ["bad"] * 2, ch_names=[["Pz"], ["EOG"]]))
    expected = VALUES[[0, 2]].T.copy()
    expected[200:300, 1] = np.nan
    np.testing.assert_array_equal(xbreaks.as_recording(raw), expected)
    np.testing.assert_array_equal(raw.get_data(), VALUES)


def test_the_joins_of_concatenated_raws_are_reported(raw):
    with pytest.warns(UserWarning, match="joined from parts at '10 s'"):
        assert xbreaks.as_recording(mne.concatenate_raws([raw.copy(), raw])).notnull().all()


def test_reading_chunks_never_sets_the_log_level(raw, tmp_path, monkeypatch):
    raw.save(path := tmp_path / "a_raw.fif")
    lazy, levels = xbreaks.open_recording(path, channels="Fz", chunks=100), []
    monkeypatch.setattr(mne.utils.logger, "setLevel", levels.append)
    np.testing.assert_allclose(lazy[:, 0], VALUES[0], rtol=1e-6)
    assert levels == []


@pytest.mark.filterwarnings("ignore:Invalid tag")
@pytest.mark.parametrize("chunks", [None, 300])
def test_a_fif_file_that_is_cut_short(raw, tmp_path, chunks):
    raw.save(path := tmp_path / "a_raw.fif")
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(ValueError, match=r"a_raw\.fif cannot be read"):
        xbreaks.open_recording(path, channels="Fz", chunks=chunks).compute()


def test_meg_sensors_are_placed_in_the_frame_of_the_head():
    info = mne.create_info(["a", "b", "c"], 100, ["mag", "grad", "ref_meg"])
    info["chs"][0]["loc"][:3] = [0.01, 0.02, 0.03]
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(z=0.04))
    found = xbreaks.as_recording(mne.io.RawArray(VALUES[:3], info))
    np.testing.assert_allclose(found["z"], [0.07, np.nan])
    assert found["units"].values.tolist() == ["T", "T/m"]


def test_epochs_and_their_average(raw):
    raw.set_annotations(mne.Annotations([4], [0.1], ["bad"]))
    events = [[237, 0, 1], [437, 0, 1], [637, 0, 2]]
    epochs = mne.Epochs(raw, events, {"left": 1, "right": 2}, -0.1, 0.5, baseline=None)
    found = xbreaks.as_recording(epochs)
    assert found.dims == ("epoch", "time", "channel")
    assert found["condition"].to_series().to_dict() == {0: "left", 2: "right"}
    np.testing.assert_array_equal(found.sel(epoch=2, channel="Pz"), VALUES[2, 590:651])
    xr.testing.assert_allclose(xbreaks.as_recording(epochs.average()), found.mean("epoch"), atol=0)


def test_no_data_channel():
    with pytest.raises(ValueError, match="set_channel_types"):
        xbreaks.as_recording(mne.io.RawArray(VALUES, mne.create_info(5, 100)))


@pytest.mark.parametrize("chunks", [None, 230])
def test_fif(raw, tmp_path, chunks):
    raw.set_annotations(mne.Annotations([2], [1], ["bad"]))
    raw.save(path := tmp_path / "night.fif", fmt="double", verbose="error")
    with pytest.warns(UserWarning, match="Left out 'Cz', 'EOG', 'STI'"):
        found = xbreaks.open_recording(path, chunks=chunks)
    xr.testing.assert_allclose(found, xbreaks.as_recording(raw), rtol=1e-6, atol=0)
    assert xbreaks.open_recording(path, channels=["EOG", "Cz"]).shape == (1000, 2)


def test_brainvision_and_eeglab(tmp_path):
    microvolts = (1e6 * VALUES[:2]).astype("<f4")
    microvolts.T.tofile(tmp_path / "a.eeg")
    (tmp_path / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
    )
    (tmp_path / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=a.eeg\n"
        "MarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=2\n"
        "SamplingInterval=10000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\nCh1=Fz,,1,uV\nCh2=Cz,,1,uV\n"
    )
    labels = np.array([("Fz",), ("Cz",)], dtype=[("labels", object)])
    sizes = {"nbchan": 2, "pnts": 1000, "trials": 1, "srate": 100.0, "xmin": 0.0}
    eeg = {"data": microvolts, "chanlocs": labels, "event": [], **sizes}
    scipy.io.savemat(tmp_path / "a.set", {"EEG": eeg}, appendmat=False)
    for name in ("a.vhdr", "a.set"):
        np.testing.assert_allclose(xbreaks.open_recording(tmp_path / name).T, VALUES[:2], rtol=1e-6)


def test_a_file_of_epochs_points_to_as_recording(raw, tmp_path):
    mne.make_fixed_length_epochs(raw).save(tmp_path / "a-epo.fif")
    with pytest.raises(ValueError, match="as_recording"):
        xbreaks.open_recording(tmp_path / "a-epo.fif")


def marked_values(raw, result):
    """The values of the first channel at the samples where MNE finds the annotations."""
    raw = raw.copy().set_annotations(to_annotations(result, raw))
    events, _ = mne.events_from_annotations(raw)
    return raw.get_data()[0, events[:, 0] - raw.first_samp].tolist()


@pytest.mark.parametrize("date", [None, 1_600_000_000])
@pytest.mark.parametrize("part", [slice(None), slice(51, None, 2)], ids=["whole", "decimated"])
def test_annotations_land_on_the_breaks(raw, date, part):
    cropped = raw.set_meas_date(date).copy().crop(1.23)
    recording = xbreaks.as_recording(cropped)[part]
    result, expected = recording.breaks.fit([100, 300]), recording[[100, 300], 0].values.tolist()
    assert marked_values(cropped, result) == expected
    assert marked_values(raw, result) == expected
    assert marked_values(raw.crop(4), result) == expected[1:]


def test_annotations_in_another_crop_of_the_same_length(raw):
    result = xbreaks.as_recording(raw.copy().crop(0, 6)).breaks.fit([450])
    assert marked_values(raw.crop(3, 9), result) == [VALUES[0, 450]]


@pytest.mark.parametrize("date", [None, 1_600_000_000])
def test_kept_annotations_stay_in_place(raw, date):
    raw.set_annotations(mne.Annotations([6], [1], ["task"])).set_meas_date(date).crop(2)
    before, result = raw.annotations.onset.item(), xbreaks.as_recording(raw).breaks.fit([100])
    raw.set_annotations(result.breaks.to_annotations(raw, keep=True))
    assert raw.annotations.description.tolist() == ["break", "task"]
    np.testing.assert_allclose(raw.annotations.onset, [raw.first_time + 1, before])


def test_annotations_of_a_result_without_times(raw):
    result = xbreaks.as_recording(raw.crop(1).get_data("eeg").T).breaks.fit([400])
    assert marked_values(raw, result) == [VALUES[0, 500]]
    with pytest.raises(ValueError, match="cannot be placed"):
        to_annotations(result, raw.crop(1))


def test_no_break_gives_no_annotation(raw):
    assert len(to_annotations(xbreaks.as_recording(raw).breaks.fit([]), raw)) == 0


def spans_of(annotations, raw):
    """The first sample of `raw` in each annotation, its length, and its text."""
    marks = raw.copy().set_annotations(annotations).annotations
    return [
        (
            round((mark["onset"] - raw.first_time) * 100),
            round(mark["duration"] * 100),
            mark["description"],
        )
        for mark in marks
    ]


@pytest.mark.parametrize("step", [1, 4])
def test_the_states_of_segments_become_spans_in_any_crop(raw, step):
    result = xbreaks.as_recording(raw)[::step].breaks.fit(at=[2.0, 4.0, 6.0, 8.0])
    states = xr.DataArray([0, 1, 1, -1, 0], dims="segment")
    found = result.breaks.to_annotations(raw.crop(1, 8.99), states=states)
    assert spans_of(found, raw) == [
        (0, 100, "state 0"),
        (100, 400, "state 1"),
        (700, 100, "state 0"),
    ]


def test_the_labels_of_another_raw_become_its_spans(raw):
    first = xbreaks.as_recording(raw).copy()
    first[500:] *= 50
    values = np.tile(VALUES, 2)
    values[:, 300:1200] *= 50
    other = mne.io.RawArray(values, raw.info, first_samp=5)
    result = first.breaks.fit([500])
    labels = result.breaks.classify(xbreaks.as_recording(other))
    assert spans_of(result.breaks.to_annotations(other, states=labels), other) == [
        (0, 300, "segment 0"),
        (300, 900, "segment 1"),
        (1200, 800, "segment 0"),
    ]


def test_a_chunk_with_bad_annotations_does_not_build_the_time_axis(raw, tmp_path, monkeypatch):
    raw.set_annotations(mne.Annotations([0.5, 8], [1, 1], ["bad", "BAD_blink"]))
    raw.save(path := tmp_path / "a_raw.fif")
    lazy = xbreaks.open_recording(path, channels="Fz", chunks=100)
    expected = np.isnan(raw.get_data("Fz", reject_by_annotation="NaN")).T
    monkeypatch.setattr(mne.io.BaseRaw, "times", property(lambda _: pytest.fail("it was built")))
    np.testing.assert_array_equal(lazy.isnull(), expected)
