from dataclasses import replace

from detector.core.config.channels import former_names, renamed
from detector.core.config.schema import ChannelsConfig
from detector.core.datatypes.timebase import format_time
from detector.waveforms.files import mseed
from tests.support import configured, inside, read_lines, run_arguments, running, stored, wait_for

CONFIG = ChannelsConfig(
    rename={"XX.A..EHZ": "XX.A..HHZ", "YY.*.*.*": "ZZ.*.00.*", "XX.B..HH1": "XX.B..HH2", "XX.B..HH2": "XX.B..HH1"}
)


def test_renaming():
    ids = ["XX.A..EHZ", "YY.C.1..HHZ", "XX.B..HH1", "XX.B..HH2", "XX.D..HHZ"]
    assert [renamed(name, CONFIG) for name in ids] == [
        "XX.A..HHZ",
        "ZZ.C.1.00.HHZ",
        "XX.B..HH2",
        "XX.B..HH1",
        "XX.D..HHZ",
    ]


def test_a_source_is_asked_for_the_old_names_too():
    wanted = former_names(["XX.A..HHZ", "ZZ.C.00.HHZ", "XX.B..HH1"], CONFIG)
    assert wanted == ["XX.A..HHZ", "XX.A..EHZ", "ZZ.C.00.HHZ", "YY.C.00.HHZ", "XX.B..HH2"]


def test_the_daemon_renames_chooses_and_repairs_as_replay_does(site, story, tmp_path):
    packets = [replace(p, channel=p.channel.replace("S02", "NEW"), samples=p.samples.copy()) for p in story.present]
    packets[1].samples[99::1000], packets[2].samples[20_000:] = 2**23, 0
    mseed.write(tmp_path / "data", packets)
    keys = "channels: {exclude: '*S05*', rename: {XX.NEW.*.*: XX.S02.*.*}}"
    config = configured(site, tmp_path, keys)
    config.write_text(
        config.read_text().replace("threshold: 0.25", "mad_multiple: 10").replace("channels: 4", "channels: 3")
    )
    inside("replay", config, "--templates", site.templates, "--data", tmp_path / "data", "--out", tmp_path / "out")
    assert [line["channels"] for line in read_lines(tmp_path / "out")][:7] == [4, 4, 4, 4, 4, 3, 3]
    with running(
        tmp_path / "f", "feed", "--data", tmp_path / "data", "--bind", "seedlink://127.0.0.1:0", "--speed", "max"
    ) as feed:
        arguments = run_arguments(site, tmp_path, feed.says(r"on (seedlink://\S+)\n"), config)
        with running(tmp_path / "d", *arguments, "--start", format_time(packets[0].start_ns)) as daemon:
            daemon.says("ready: 10 templates on 4 channels")
            wait_for(lambda: len(stored(tmp_path)) >= 7, 30)
    assert stored(tmp_path)[:7] == read_lines(tmp_path / "out")[:7]
