"""These tests compare mode paper with a direct transcription of the paper's section 4."""

from dataclasses import replace

import numpy as np
import pytest

from detector import Detector, InputError, load_config, load_library
from detector.catalog.event import Event
from detector.core.compute.workers import Workers
from detector.hashing.encoder import Encoder, unpack
from detector.templates.calibration import calibrated
from detector.templates.coding import ALIGNED
from detector.templates.edit import without
from detector.templates.storage import save_library
from detector.waveforms.conditioning.conditioner import Conditioner
from detector.waveforms.files.archive import Archive
from tests.support import MS, detect, inside, make_config, make_library, split

PAPER = {"search__mode": "paper", "search__paper_deviations": 2.5}


@pytest.fixture(scope="module")
def plain(story, tmp_path_factory):
    """Return a library whose templates have no moveouts, as in the paper."""
    events = [Event(event.id, event.time_ns + 2 * 10**9) for event in story.catalog]
    return make_library(tmp_path_factory.mktemp("plain"), make_config(), story.past, events)


def transcription(library, packets, config):
    first, data = zip(*(Conditioner(config)(packet)[0] for packet in packets), strict=True)
    data, encoder, matches = np.array(data), Encoder(library.encoder, ""), []
    codes, waveforms = library.code[:, ALIGNED].reshape(10, 5), library.waveform[:].reshape(10, 5, -1)
    for at in range(-first[0] % 512 + 512, data.shape[1] - 1536, 512):
        distances = unpack(encoder.encode(data[:, at : at + 1024], Workers(1))[0] ^ codes).sum(axis=2).mean(axis=1)
        nearest = distances.argmin()
        if distances[nearest] < library.calibration.mean - 2.5 * library.calibration.deviation:
            windows = np.lib.stride_tricks.sliding_window_view(data, 800, axis=1)[:, at - 512 : at + 512]
            lags = (np.einsum("cpn,cn->cp", windows, waveforms[nearest]) / windows.std(axis=2)).argmax(axis=1) - 512
            if np.median(abs(lags - np.median(lags))) < 0.45 / 15 * 100:
                time_ns = (first[0] + at + int(np.median(lags))) * 10 * MS - int(library.delay_ns[nearest])
                matches.append((round(5 * distances[nearest]), time_ns, library.ids[nearest]))
    return sorted(
        {a for a in matches if not any(abs(b[1] - a[1]) <= 3e9 and b < a for b in matches)}, key=lambda a: a[1]
    )


@pytest.mark.parametrize(("part", "least"), [("past", 10), ("present", 3)])
def test_it_is_the_papers_search(story, plain, part, least):
    config, packets = make_config(**PAPER), getattr(story, part)
    found = detect(config, plain, split(packets, 700))
    assert [(d.hamming, d.time_ns, d.template) for d in found] == transcription(plain, packets, config)
    assert len(found) >= least


def test_channels_whose_lags_disagree_are_rejected(story, plain):
    skewed = [replace(packet, start_ns=packet.start_ns + n * 100 * MS) for n, packet in enumerate(story.past)]
    assert detect(make_config(**PAPER), plain, split(skewed, 700)) == []
    assert len(detect(make_config(search__paper_mad=0.2, **PAPER), plain, split(skewed, 700))) == 10


@pytest.mark.parametrize("hop", [200, 512, 1024])
def test_live_equals_replay_with_moveouts_and_any_hop(story, tmp_path, hop):
    config = make_config(hop_samples=hop, threads=2, **PAPER)
    library = make_library(tmp_path, config, story.past, story.catalog)
    detector = Detector(config, library)
    live = [found for packet in split(story.past, 90) for found in detector.push(packet)] + detector.flush()
    assert live == list(Detector(config, library).run(split(story.past, 9000)))
    assert {(d.time_ns, d.template) for d in live} <= {(event.time_ns, event.id) for event in story.catalog}
    assert len(live) >= 7


def test_mu_and_sigma_are_those_of_the_background_and_stay(plain):
    means = unpack(plain.background[:, None] ^ plain.code[:, ALIGNED].reshape(10, 5)).sum(axis=3).mean(axis=2)
    assert plain.background_live.all()
    assert (plain.calibration.mean, plain.calibration.deviation) == pytest.approx((means.mean(), means.std()), abs=1e-3)
    assert without(plain, plain.ids[:5]).calibration == plain.calibration


def test_a_limit_that_nothing_can_pass_is_reported(plain, caplog):
    Detector(make_config(search__mode="paper", search__paper_deviations=100), plain)
    assert "mode paper can find nothing" in caplog.text


def test_calibration_takes_mu_and_sigma_from_the_searched_record(story, site, plain):
    data = np.array([Conditioner(make_config())(packet)[0][1] for packet in story.present])
    windows = np.lib.stride_tricks.sliding_window_view(data, 1024, axis=1)[:, ::64].swapaxes(0, 1)
    codes = Encoder(plain.encoder, "").encode(windows, Workers(1))[0]
    means = unpack(codes[:, None] ^ plain.code[:, ALIGNED].reshape(10, 5)).sum(axis=3).mean(axis=2)
    ours = calibrated(plain, make_config(), Archive([site.present])).calibration
    assert (ours.mean, ours.deviation) == pytest.approx((means.mean(), means.std()), abs=0.05)
    assert plain.calibration.deviation > ours.deviation + 0.15  # The past holds the templates themselves.


def test_calibration_refuses_a_record_of_other_channels_or_settings(site, plain):
    other = replace(plain, channels=[*plain.channels[:1], *(f"YY{name[2:]}" for name in plain.channels[1:])])
    with pytest.raises(InputError, match=r"the data nowhere has the \d channels of"):
        calibrated(other, make_config(), Archive([site.present]))
    with pytest.raises(InputError, match="made with other conditioning: hop_samples"):
        calibrated(plain, make_config(hop_samples=256), Archive([site.present]))


def test_the_command_changes_the_librarys_calibration_and_not_its_codes(site, plain, tmp_path):
    with (path := tmp_path / "library").open("wb") as file:
        save_library(plain, file)
    inside("templates", "calibrate", site.config, "--templates", path, "--data", site.present)
    wanted, stored = calibrated(plain, load_config(site.config), Archive([site.present])), load_library(path)
    assert stored.calibration == wanted.calibration != plain.calibration
    assert np.array_equal(stored.code, plain.code)
