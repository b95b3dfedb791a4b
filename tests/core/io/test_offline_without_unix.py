"""These tests do offline work in a process that lacks what only Unix has. That imitates Windows, but runs on Linux."""

import subprocess
import sys
from importlib.util import find_spec

import pytest
from seedlink_client import SeedLink

from detector.daemon.state.store import open_store
from detector.waveforms.files import mseed
from tests.core.io.windows import WITHOUT_UNIX
from tests.support import command, read_lines, running
from tests.wavehash.site import stream_of

# One process runs all the commands, which spares their start-up.
COMMANDS = """
import sys
from wavehash.cli.main import main

for line in sys.stdin:
    print(line, file=sys.stderr)
    assert main(line.split()) == 0
"""
AWKWARD_ID = "Zürich:1?*"  # Windows allows no such file name, and the locale cannot encode it.


def python(folder, script, text=""):
    options = {"env": WITHOUT_UNIX, "cwd": folder, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, "-c", script], input=text, **options)
    assert result.returncode == 0, result.stderr
    assert "Traceback" not in result.stderr
    return result.stdout


@pytest.fixture
def folder(site, tmp_path):
    for path in (site.past, site.present, site.templates):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    config = f"# Zürich\n{site.config.read_text()}medium: {{p_speed: 5.8}}\n"
    (tmp_path / "site.yaml").write_text(config, "utf-8")
    (tmp_path / "learn.yaml").write_text(f"{config}learn: {{enabled: true}}\n", "utf-8")
    _, *rows = site.catalog.read_text().replace("ev02", AWKWARD_ID).splitlines()
    located = "".join(f"{row},46.2,7.3,4\n" for row in rows)
    (tmp_path / "catalog.csv").write_text(f"id,time,latitude,longitude,depth_km\n{located}", "utf-8")
    stations = "".join(f"XX,S0{n},46.2{n},7.3{n % 3},500\n" for n in range(1, 6))
    (tmp_path / "stations.csv").write_text(f"network,station,latitude,longitude,elevation_m\n{stations}")
    return tmp_path


@pytest.mark.parametrize(
    "forbidden",
    [
        "import fcntl",
        "import os; os.pread",
        "import signal; signal.SIGHUP",
        "open('a:b', 'wb')",
        "import os; file = open('a', 'wb'); os.remove('a')",
        "import os; open('a', 'wb').close(); file = open('b', 'wb'); os.replace('a', 'b')",
        "__name__ = 'wavehash.cli'; open('a', 'w')",
    ],
)
def test_the_imitation_is_strict(tmp_path, forbidden):
    arguments = [sys.executable, "-c", forbidden]
    assert subprocess.run(arguments, cwd=tmp_path).returncode == 0
    assert subprocess.run(arguments, cwd=tmp_path, env=WITHOUT_UNIX).returncode == 1


def test_the_commands(folder, replayed):
    with open_store(folder / "state"):
        pass
    search, both = "site.yaml --templates templates.whlib", "--data past.mseed present.mseed"
    own = f"--templates own.whlib {both} --stations stations.csv"
    lines = f"""init --data past.mseed --catalog catalog.csv --out new.yaml
        templates build site.yaml --catalog catalog.csv --data past.mseed --stations stations.csv --out own.whlib
        templates remove own.whlib ev01
        templates add site.yaml --templates own.whlib --catalog catalog.csv --data past.mseed --stations stations.csv
        templates calibrate site.yaml --templates own.whlib --data past.mseed
        templates info own.whlib --list
        templates plot own.whlib ev01 --out own.png
        check {search}
        replay {search} --data present.mseed --out found.jsonl --summary summary.json
        replay site.yaml --templates own.whlib {both} --out own.jsonl
        replay learn.yaml {both} --state learnt --out learnt.jsonl
        learnt list learnt
        learnt export learnt --out learnt.whlib
        backfill {search} --state state --data present.mseed --start {replayed[0]["time"]} --end {replayed[1]["time"]}
        index site.yaml {both} --out codes.whidx
        search site.yaml --index codes.whidx --time {replayed[0]["time"]} {both} --out relatives.jsonl
        discover site.yaml {both} --candidates 50 --out discovered.csv
        families site.yaml --templates own.whlib --out families.csv
        export own.jsonl --format csv --out own.csv
        export own.jsonl --format quakeml --out own.xml
        export own.jsonl --format hypodd {own} --out hypodd
        relocate site.yaml own.jsonl {own} --out relocated.csv
        report own.jsonl --config site.yaml {own} --out report.html"""
    python(folder, COMMANDS, lines)
    assert read_lines(folder / "found.jsonl") == replayed
    assert AWKWARD_ID in (folder / "own.csv").read_text("utf-8")
    assert list(folder.rglob(".*")) == []


def test_the_api(folder, story, replayed):
    stream_of(story.present).write(folder / "present.txt", "SLIST")
    script = """
import wavehash
wavehash.load_library("templates.whlib").save("templates.whlib")
found = wavehash.detect("site.yaml", "templates.whlib", "present.mseed")
found.save("found.jsonl")
print(len(found.to_catalog()), len(wavehash.detect("site.yaml", "templates.whlib", "present.txt")))
"""
    assert python(folder, script).split() == ["8", "8"]
    assert read_lines(folder / "found.jsonl") == replayed


def test_the_feed(site, story, tmp_path):
    flags = "--data", site.present, "--bind", "seedlink://127.0.0.1:0", "--speed", "max"
    with running(tmp_path / "log", "feed", *flags, env=WITHOUT_UNIX) as server:
        port = int(server.says(r"on seedlink://127.0.0.1:(\d+)\n"))
        with SeedLink("127.0.0.1", port, timeout=30, dialup=True) as client:
            client.add_stream("XX_S01", all_data=True)
            records = [mseed.decode_record(frame.payload) for frame in client.collect(reconnect=False)]
    assert [sample for record in records for sample in record.samples] == story.present[0].samples.tolist()


@pytest.mark.parametrize("arguments", ["run site.yaml --templates templates.whlib", "reload"])
def test_the_daemon_refuses_clearly(folder, arguments):
    options = {"env": WITHOUT_UNIX, "cwd": folder, "capture_output": True, "text": True}
    result = subprocess.run(command(*arguments.split(), "--state", "state"), **options)
    assert result.returncode == 1
    assert result.stderr.startswith("wavehash: error: the daemon needs the signals and file locks of Unix")
    assert not (folder / "state").exists()


@pytest.mark.long
def test_the_demo_searches_files_instead(tmp_path):
    said = python(tmp_path, COMMANDS, "demo")
    assert "with 0 false detections" in said
    assert "Learnt 1 new source, and found 5 of its 5 events" in said


@pytest.mark.long
def test_the_slow_commands(folder):
    """Dask is left out, since it chooses its Unix modules by the name of the system. test_locks.py has its journal."""
    lines = """simulate --templates 10 --hops 50 --out simulated
        evaluate site.yaml --templates templates.whlib --data present.mseed --out evaluation"""
    if find_spec("torch"):
        lines += "\ntrain site.yaml --data past.mseed present.mseed --steps 2 --out encoder.onnx"
    python(folder, COMMANDS, lines)
    assert list(folder.rglob(".*")) == []
