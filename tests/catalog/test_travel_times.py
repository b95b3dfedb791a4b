"""These tests check the first arrivals in a layered medium."""

import pickle

import numpy as np
import pytest
from obspy.taup import TauPyModel

from detector.catalog.travel_times import travel_times
from detector.core.config.schema import MediumConfig
from detector.core.datatypes.place import Place, points_km
from detector.core.io.errors import InputError

LAYERS = [[0, 4.0, 2.2], [5, 6.5, 3.7]]
CRUST = "0 4.0 2.2 2.5\n5 4.0 2.2 2.5\nmantle\n5 6.5 3.7 2.9  # no deeper rows\n"


def cartesian(medium, sources, sensors):
    points = [np.insert(np.array(each, float), 2, 0, axis=1) for each in (sources, sensors)]
    return np.array(list(travel_times(MediumConfig(**medium), *points, geographic=False)))


def two_layers(source, sensor):
    """Return the time of the earlier of the direct wave and the head wave, for two points in the upper layer."""
    distance, legs = np.hypot(*(source - sensor)[:2]), 10 - source[2] - sensor[2]
    upper, lower = np.array(LAYERS)[:, 1:]
    critical = np.arcsin(upper / lower)
    head = np.where(distance >= legs * np.tan(critical), distance / lower + legs * np.cos(critical) / upper, np.inf)
    return np.minimum(np.linalg.norm(source - sensor) / upper, head)


@pytest.mark.parametrize(("scale", "count"), [(1, 60), (1e-6, 4)])
def test_two_layers_with_mountains_and_boreholes(scale, count):
    rng = np.random.default_rng(0)
    sources, sensors = (rng.uniform([-20, -20, -2.5], [20, 20, deepest], (count, 3)) for deepest in (4.9, 2))
    layers = (np.array(LAYERS) * [scale, 1, 1]).tolist()
    expected = np.array([[two_layers(source, sensor) for sensor in sensors] for source in sources])
    errors = abs(cartesian({"layers": layers}, sources * scale, sensors * scale) / scale - expected)
    assert np.median(errors) < 0.01
    assert (errors < 0.03 * expected + 0.02).all()


def test_a_named_model_gives_what_taup_gives():
    rng, taup = np.random.default_rng(1), TauPyModel("iasp91")
    depths, degrees = rng.uniform(0, 60, 50), [0.02, 0.3, 1.4, 4.0]
    sources = points_km([Place("geographic", 0, 10, depth) for depth in depths])
    sensors = points_km([Place("geographic", 0, 10 + away * 6371 / 6378.137, 0) for away in degrees])
    times = list(travel_times(MediumConfig(model="IASP91"), sources, sensors))
    for depth, each in list(zip(depths, times, strict=True))[:3]:
        expected = [[taup.get_travel_times(depth, d, [p, p.upper()])[0].time for p in "ps"] for d in degrees]
        np.testing.assert_allclose(each, expected, atol=0.06)


def test_the_head_wave_goes_on_above_a_slow_layer():
    layers = [[0, 4.0, 2.0], [3, 6.0, 3.0], [4, 5.0, 2.5]]
    distances = np.array([20, 50, 80, 130])
    times = cartesian({"layers": layers}, [[0, 0, 3.02]], [[x, 0, 0] for x in distances])[0]
    np.testing.assert_allclose(times[:, 0], distances / 6 + 3 * np.sqrt(1 / 16 - 1 / 36), atol=0.02)


def test_unknown_places_and_a_source_at_a_sensor():
    times = cartesian({"layers": LAYERS}, [[0, 0, 0], [0, 0, np.nan]], [[0, 0, 0], [np.nan] * 3, [2, 0, 0]])
    np.testing.assert_allclose(times[0], [[0, 0], [np.nan] * 2, [0.5, 2 / 2.2]], atol=0.005)
    assert np.isnan(times[1]).all()


@pytest.mark.parametrize(("name", "text"), [("crust.nd", CRUST), ("crust.tvel", f"P model\nS model\n{CRUST}")])
def test_a_file_of_the_crust_alone(tmp_path, name, text):
    (tmp_path / name).write_text(text, newline="\r\n")
    source, sensor = np.array([0, 0, 2]), np.array([30, 0, -1])
    times = cartesian({"model": str(tmp_path / name)}, [source], [sensor])
    np.testing.assert_allclose(times[0, 0], two_layers(source, sensor), atol=0.02)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.nd", b"0 4 2\n5 fast 3\n", "line 2: should be a depth"),
        ("a.nd", b"0 4000 2300\n", "line 1: needs a P speed in km/s"),
        ("a.nd", b"5 4 2\n1 5 3\n", "line 2: the depth 1 lies above"),
        ("a.nd", b"0 1.5 0\n3 1.5 0\n", "line 1: S does not pass a fluid"),
        ("a.tvel", b"only\ntitles\n", "has 0 rows"),
        ("a.nd", pickle.dumps([0.0], 2), "not a text file"),
        ("a.npz", pickle.dumps([0.0]), "takes a .tvel or .nd text file"),
        ("absent.nd", None, "cannot be read"),
    ],
)
def test_a_bad_model_file(tmp_path, name, content, cause):
    if content:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        cartesian({"model": str(tmp_path / name)}, [[0, 0, 1]], [[1, 0, 0]])


def test_an_unknown_model_lists_the_known():
    with pytest.raises(InputError, match=r"'iasp92' .* ak135, .*iasp91"):
        cartesian({"model": "iasp92"}, [[0, 0, 1]], [[1, 0, 0]])
