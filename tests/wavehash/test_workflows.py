"""Each function of the workflow, given objects, yields what its command yields from files."""

import copy
import pkgutil
import shutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import obspy
import pandas
import pytest
import yaml

import detector
import wavehash
from detector.core.datatypes.place import LocalProjection, Place
from detector.daemon.state.store import open_store
from detector.simulation.example_swarm import example_swarm
from tests.learning.conftest import taught  # noqa: F401
from tests.support import inside, read_lines
from tests.templates.test_tribe import archive, tribe_files
from tests.waveforms.data_centres.conftest import pauses  # noqa: F401
from tests.waveforms.data_centres.data_centres import Mock
from tests.wavehash.site import stream_of

pytestmark = pytest.mark.filterwarnings("error::wavehash.DataWarning")


@pytest.fixture(scope="module")
def swarm():
    """The example data as objects, with its library and its detections."""
    config, catalog, data, stations = wavehash.example_data()
    library = wavehash.build_library(config, catalog, data, stations)
    found = wavehash.detect(config, library, data)
    return SimpleNamespace(config=config, catalog=catalog, data=data, stations=stations, library=library, found=found)


@pytest.fixture(scope="module")
def files(swarm, tmp_path_factory):
    """The same inputs as files."""
    folder = tmp_path_factory.mktemp("swarm")
    paths = SimpleNamespace(**{name: folder / name for name in vars(swarm)})
    paths.config.write_text(yaml.safe_dump(swarm.config.model_dump(mode="json", exclude_unset=True)))
    for name, kind in (("catalog", "QUAKEML"), ("data", "MSEED"), ("stations", "STATIONXML")):
        getattr(swarm, name).write(str(getattr(paths, name)), kind)
    swarm.library.save(paths.library)
    swarm.found.save(paths.found)
    return paths


@pytest.fixture(scope="module")
def relocated(swarm):
    return wavehash.relocate(swarm.config, swarm.library, swarm.found, swarm.data, swarm.stations)


def assert_same_table(table, path):
    written = pandas.read_csv(path, dtype=dict(table.dtypes.drop("time")))
    assert len(table)
    assert [time.value for time in table.time] == [pandas.Timestamp(text).value for text in written.pop("time")]
    pandas.testing.assert_frame_equal(table.drop(columns="time"), written, rtol=1e-12, atol=0)


def test_no_submodule_hides_a_public_name():
    assert not {module.name for module in pkgutil.iter_modules(wavehash.__path__)} & set(wavehash.__all__)


def test_help_and_a_replay_import_neither_obspy_nor_pandas(site, tmp_path):
    replay = "replay", site.config, "--templates", site.templates, "--data", site.present, "--out", tmp_path / "out"
    for arguments, slow in ((["--help"], {"obspy", "pandas", "numba"}), (replay, {"obspy", "pandas"})):
        command = sys.executable, "-X", "importtime", "-m", "detector", *arguments
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        imported = {line.rpartition("|")[2].strip() for line in said.splitlines()}
        assert "wavehash.cli.main" in imported
        assert not imported & slow


def test_the_example_is_the_same_each_time_and_the_workflow_recovers_its_truth(swarm, relocated):
    assert wavehash.example_data()[:3] == (swarm.config, swarm.catalog, swarm.data)
    sources = example_swarm().sources
    assert len(swarm.found) == len(relocated) == len(sources) == 60
    family = wavehash.families(swarm.config, swarm.library, swarm.found, swarm.data, distance=18).family
    patches = pandas.Series([source.patch for source in sources]).groupby(family).unique()
    assert sorted(patch for each in patches for patch in each) == [0, 1, 2, 3]
    assert len(patches) == 4

    def errors_km(table):
        places = [Place("geographic", *row) for row in table[["latitude", "longitude", "depth_km"]].to_numpy()]
        km = LocalProjection(Place("geographic", 46.0, 8.0, 0.0)).km(places)
        return np.linalg.norm(km - [source.place for source in sources], axis=1)[relocated.template.notna()]

    assert np.median(errors_km(relocated)) < np.median(errors_km(swarm.found.to_dataframe())) / 2


@pytest.mark.filterwarnings("ignore::wavehash.DataWarning")
def test_suggest_config(swarm, files, tmp_path):
    inputs = "--data", files.data, "--catalog", files.catalog, "--stations", files.stations
    inside("init", *inputs, "--out", tmp_path / "command")
    config = wavehash.suggest_config(swarm.catalog, swarm.data, swarm.stations, out=tmp_path / "api")
    assert (tmp_path / "api").read_text() == (tmp_path / "command").read_text()
    assert config == wavehash.load_config(tmp_path / "command")
    inside("init", "--data", files.data, "--out", tmp_path / "bare")
    assert wavehash.suggest_config(None, swarm.data) == wavehash.load_config(tmp_path / "bare")


def test_check(swarm, files, tmp_path):
    inputs = "--templates", files.library, "--data", files.data, "--stations", files.stations
    said = inside("check", files.config, *inputs, "--catalog", files.catalog).replace("1 file, ", "")
    table = wavehash.check(swarm.config, swarm.library, swarm.data, swarm.stations, catalog=swarm.catalog)
    assert [f"{level:8}{text}" for level, text in table.to_numpy()] == said.splitlines()
    table = wavehash.check(swarm.config, tmp_path / "absent", swarm.data, catalog=obspy.Catalog())
    assert [text.split(": ")[0] for text in table.text[table.level == "error"]] == [
        str(tmp_path / "absent"),
        "the catalogue",
    ]


def test_import_tribe(story, tmp_path):
    tribe = archive(tmp_path / "tribe.tgz", tribe_files(story))
    inside("templates", "import", tmp_path / "command.yaml", "--tribe", tribe, "--out", tmp_path / "command")
    with pytest.warns(wavehash.DataWarning, match="api.yaml: written to suit the Tribe"):
        wavehash.import_tribe(tmp_path / "api.yaml", tribe).save(tmp_path / "api")
    assert (tmp_path / "api.yaml").read_text() == (tmp_path / "command.yaml").read_text()
    assert (tmp_path / "api").read_bytes() == (tmp_path / "command").read_bytes()


def test_adding_and_removing_templates(swarm, files, tmp_path):
    def assert_same(library):
        library.save(tmp_path / "api")
        assert (tmp_path / "api").read_bytes() == edited.read_bytes()

    inside("templates", "remove", edited := shutil.copy(files.library, tmp_path / "edited"), "ev02", "ev07")
    assert_same(fewer := wavehash.remove_templates(swarm.library, ["ev02", "ev07"]))
    inputs = "--catalog", files.catalog, "--data", files.data, "--stations", files.stations
    inside("templates", "add", files.config, "--templates", edited, *inputs)
    assert_same(more := wavehash.add_templates(swarm.config, fewer, swarm.catalog, swarm.data, swarm.stations))
    assert (len(swarm.library), len(fewer), list(more)[-2:]) == (12, 10, ["ev02", "ev07"])
    assert len(wavehash.remove_templates(more, "ev02")) == 11


def test_families(swarm, files, tmp_path):
    command = "families", files.config, "--templates", files.library, "--out", tmp_path / "out"
    inside(*command)
    assert_same_table(wavehash.families(swarm.config, swarm.library), tmp_path / "out")
    inside(*command, "--detections", files.found, "--data", files.data, "--distance", 20, "--confirm", 0.8)
    table = wavehash.families(swarm.config, swarm.library, swarm.found, swarm.data, distance=20, confirm=0.8)
    assert_same_table(table, tmp_path / "out")
    assert list(table.id) == list(swarm.found.to_dataframe().id)


def test_relocate(swarm, files, relocated, tmp_path):
    command = "relocate", files.config, files.found, "--stations", files.stations, "--out", tmp_path / "out"
    inside(*command, "--min-ncc", 0.7)
    stored = wavehash.relocate(swarm.config, None, swarm.found, None, swarm.stations, min_ncc=0.7)
    assert_same_table(stored, tmp_path / "out")
    inside(*command, "--templates", files.library, "--data", files.data)
    assert_same_table(relocated, tmp_path / "out")
    inside("export", files.found, "--format", "quakeml", "--locations", tmp_path / "out", "--out", tmp_path / "xml")
    for locations in (relocated, relocated.set_index("id"), tmp_path / "out"):
        assert swarm.found.to_catalog(locations=locations) == obspy.read_events(tmp_path / "xml")


def test_relocated_origins_of_a_fast_record_keep_their_nanoseconds(swarm, relocated):
    one = swarm.found[1]
    fast = wavehash.Detections([replace(one, traces=(one.traces[0]._replace(lag=1e-9), *one.traces[1:]))])
    moved, first = fast.to_catalog(locations=relocated)[0].origins
    assert (moved.time.ns, first.time.ns) == (relocated.time[1].value, one.time_ns)
    assert moved.time.ns % 1000


def test_relocate_warns_of_the_detections_that_it_leaves_out(swarm):
    found = [replace(one, location=None) if one.template == "ev01" else one for one in swarm.found]
    with pytest.warns(wavehash.DataWarning, match="left out 8 detections whose templates have no hypocentre"):
        wavehash.relocate(swarm.config, None, found, None, swarm.stations)
    fewer = wavehash.remove_templates(swarm.library, "ev01")
    with pytest.warns(wavehash.DataWarning, match="lacks the detections' templates ev01"):
        wavehash.relocate(swarm.config, fewer, swarm.found[:9], swarm.data, swarm.stations)


def test_discover_and_its_table_as_a_catalogue(swarm, files, tmp_path):
    end = "2024-06-01T00:10"
    inside("discover", files.config, "--data", files.data, "--end", end, "--candidates", 50, "--out", tmp_path / "out")
    assert_same_table(table := wavehash.discover(swarm.config, swarm.data, end=end, candidates=50), tmp_path / "out")
    for name, catalog in (("table", table), ("file", tmp_path / "out")):
        wavehash.build_library(swarm.config, catalog, swarm.data).save(tmp_path / name)
    assert (tmp_path / "table").read_bytes() == (tmp_path / "file").read_bytes()


def test_report(swarm, files, relocated, tmp_path):
    relocated.to_csv(tmp_path / "relocated.csv", index=False)
    inputs = "--config", files.config, "--templates", files.library, "--data", files.data, "--stations", files.stations
    inside("report", files.found, *inputs, "--locations", tmp_path / "relocated.csv", "--out", tmp_path / "command")
    objects = swarm.config, swarm.library, swarm.found, swarm.data, swarm.stations
    wavehash.report(*objects, out=tmp_path / "found.html", locations=relocated)
    assert (tmp_path / "found.html").read_bytes() == (tmp_path / "command").read_bytes()
    (catalog := swarm.found.to_catalog(locations=relocated)).write(tmp_path / "relocated.xml", "QUAKEML")
    inside("report", files.found, "--locations", tmp_path / "relocated.xml", "--out", tmp_path / "command")
    wavehash.report(None, None, swarm.found, out=tmp_path / "found.html", locations=catalog)
    assert (tmp_path / "found.html").read_bytes() == (tmp_path / "command").read_bytes()


def test_a_state_folder_serves_as_detections(swarm, files, tmp_path):
    with open_store(state := tmp_path / "state") as store, store.transaction():
        store.add(wavehash.load_detections(files.found)[::-1])
    inside("export", state, "--format", "jsonl", "--out", tmp_path / "exported")
    assert [one.to_dict() for one in wavehash.load_detections(state)] == read_lines(tmp_path / "exported")
    assert [one.id for one in wavehash.load_detections(state)] == [one.id for one in swarm.found]
    inside("report", state, "--out", tmp_path / "command")
    wavehash.report(None, None, state, out=tmp_path / "api")
    assert (tmp_path / "api").read_bytes() == (tmp_path / "command").read_bytes()


@pytest.mark.usefixtures("pauses")
def test_a_data_centre_is_asked_for_what_the_other_inputs_need(swarm, relocated):
    stations = swarm.stations.copy()
    for station in stations[0]:
        place = station.latitude, station.longitude, 0, 0
        station.channels = [obspy.core.inventory.Channel("HHZ", "", *place, sample_rate=100)]
    picked = swarm.found.to_catalog()[:3]  # The picks name the stations.
    with Mock(example_swarm().packets) as centre:
        centre.inventory = stations
        served = wavehash.relocate(swarm.config, swarm.library, swarm.found, centre.url, centre.url)
        with pytest.warns(wavehash.DataWarning, match="has no data of .* from 2024-05-31T23"):  # It asks for a margin.
            findings = wavehash.check(swarm.config, None, centre.url, centre.url, catalog=picked)
    assert "stations: 10 places" in list(findings.text)
    assert "error" not in list(findings.level)
    assert list(served.id) == list(relocated.id)
    np.testing.assert_allclose(served.depth_km, relocated.depth_km, atol=1e-3)


def test_detect_hands_over_the_templates_that_it_has_learnt(taught, tmp_path):  # noqa: F811
    found = wavehash.detect(taught.config, None, data := stream_of(taught.packets))
    inside("learnt", "export", taught.state, "--out", tmp_path / "command")
    found.library.save(tmp_path / "api")
    assert (tmp_path / "api").read_bytes() == (tmp_path / "command").read_bytes()
    assert wavehash.detect(wavehash.load_config(taught.config, {"learn.enabled": False}), found.library, data) == found
    assert copy.deepcopy(found) == found


def test_learnt_templates_are_exported_despite_a_damaged_head_of_the_index(taught, tmp_path):  # noqa: F811
    inside("learnt", "export", state := shutil.copytree(taught.state, tmp_path / "state"), "--out", tmp_path / "whole")
    with (state / "codes.whidx").open("r+b") as index:
        index.write(bytes(4096))
    assert "used all the same" in inside("learnt", "export", state, "--out", tmp_path / "damaged")
    assert (tmp_path / "damaged").read_bytes() == (tmp_path / "whole").read_bytes()


def test_the_two_packages_take_each_others_objects_or_refuse_them_clearly(user, story):
    theirs = wavehash.Detector(detector.load_config(user.config), detector.load_library(user.library))
    ours = detector.Detector(wavehash.load_config(user.config), detector.load_library(user.library))
    assert len(theirs.push(obspy.read(user.present)) + theirs.flush()) == 8
    assert len(ours.push(*story.present) + ours.flush()) == 8
    mixed = detector.Detector(wavehash.load_config(user.config), wavehash.load_library(user.library))
    assert len(mixed.push(*story.present) + mixed.flush()) == 8
    with pytest.raises(TypeError, match="library should come from load_library"):
        detector.Detector(wavehash.load_config(user.config), str(user.library))


def test_bad_arguments_say_what_is_wrong(swarm, files, relocated, tmp_path):
    config, catalog, data, stations, library, found = vars(swarm).values()
    for call, message in (
        (lambda: wavehash.suggest_config(None, data, out=files.config), "exists already"),
        (lambda: wavehash.suggest_config(None, data, stations), "`stations` needs `catalog`"),
        (lambda: wavehash.suggest_config(None, data, rate=0), "rate should be above 0"),
        (lambda: wavehash.families(config, library, found), "go together"),
        (lambda: wavehash.families(config, library, confirm=70), "confirm should be from 0 to 1"),
        (lambda: wavehash.relocate(config, library, found, None, stations), "`library` needs `data`"),
        (lambda: wavehash.relocate(config, None, found, data, stations), "`data` needs `library`"),
        (lambda: wavehash.relocate(config, None, [], None, stations), "holds no detections"),
        (lambda: wavehash.discover(config, data, allow="hums"), "not 'hums'"),
        (lambda: wavehash.discover(config, data, index="index", end="2025-01-01"), "`index` excludes"),
        (lambda: wavehash.report(None, None, files.found, out=files.found), "found"),
        (lambda: wavehash.load_detections(tmp_path), "not a state folder"),
        (lambda: wavehash.remove_templates(library, "ev99"), "no template named ev99"),
        (lambda: wavehash.build_library(config, relocated.drop(columns="time"), data), "^the catalogue: not a catal"),
        (lambda: found.to_catalog(locations=relocated.assign(id=relocated.id + "x")), "^the locations: has none of"),
    ):
        with pytest.raises(wavehash.InputError, match=message):
            call()
    assert wavehash.load_detections(files.found) == found
    for call, message in (
        (lambda: wavehash.families(config, library, data, found), "detections should be Detections or a path"),
        (lambda: wavehash.relocate(config, library, catalog, data, stations), "detections should be"),
        (lambda: wavehash.relocate(config, None, found, None, None), "stations should be an Inventory"),
        (lambda: found.to_catalog(locations=data), "the locations should be a DataFrame"),
    ):
        with pytest.raises(TypeError, match=message):
            call()
