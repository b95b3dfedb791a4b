import pytest

from detector import InputError, load_config
from detector.core.config.file import known_keys
from tests.support import ROOT

TEXT = """\
sampling_rate: 100
band: [2, 12]  # Zürich
template:
  before: 0.5
  length: 8.0
detection:
  threshold: 0.25
  min_separation: 3.0
  min_channels: 6
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_reads_files_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "c.yaml").write_bytes(TEXT.replace("100", "1e2").replace("\n", "\r\n").encode(encoding))
    config = load_config(tmp_path / "c.yaml")
    assert (config.sampling_rate, config.band, config.template_samples) == (100, (2, 12), 800)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("threshold", "treshold", "line 7: unknown key 'detection.treshold'; did you mean 'detection.threshold'"),
        ("template:", "mode: cascade\ntemplate:", "line 3: unknown key 'mode'; did you mean 'search.mode'"),
        ("8.0", "20", r"line 5: template.length: .* 2000 samples.* sampling_rate of 51.2 Hz"),
        ("[2, 12]", "[2, 50]", "line 2: band: needs 0 < low < high < 50"),
        ("[2, 12]", "[2]", "line 2: band: should be two frequencies"),
        ("0.25", "25", "line 7: detection.threshold: should be less than or equal to 1, not 25"),
        ("0.25", "yes", "line 7: detection.threshold: should be a number"),
        ("  min_channels: 6\n", "", "'detection.min_channels' is missing"),
        ("band:", "sampling_rate: 50\nband:", "line 2: sampling_rate is already set on line 1"),
        ("  before", "\tbefore", "line 4: not valid YAML"),
        ("template:", "search: {mode: exhaustive, keep: 0.1}\ntemplate:", "line 3: search: keep"),
        ("template:", "service: {source: {a: b}}\ntemplate:", "line 3: service.source: should be an address"),
        (TEXT, "", "expected lines of 'key: value'"),
    ],
)
def test_errors_name_the_place_and_the_cause(tmp_path, old, new, message):
    (tmp_path / "c.yaml").write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=f"c.yaml: .*{message}"):
        load_config(tmp_path / "c.yaml")


def test_examples_load():
    assert load_config(ROOT / "configs/seismic.yaml").sampling_rate == 100
    assert load_config(ROOT / "configs/laboratory.yaml").template_samples == 1024


def test_every_key_is_documented():
    page = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in known_keys() if f"`{key}`" not in page and f"`{key}." not in page] == []


def test_the_key_decides_what_a_value_is(tmp_path):
    more = "records: {rate: 1e7, location: 00, network: NO, start: 2024-01-31 12:00:00.0000001}\nhop_samples: 0256\n"
    (tmp_path / "c.yaml").write_text(f"{TEXT}{more}service: {{queue_packets: 1e4, seedlink_version: 3}}\nrepair: no\n")
    config = load_config(tmp_path / "c.yaml")
    assert (config.records.rate, config.records.location, config.records.network) == (1e7, "00", "NO")
    assert (config.records.start, config.hop_samples, config.repair) == ("2024-01-31 12:00:00.0000001", 256, False)
    assert (config.service.queue_packets, config.service.seedlink_version) == (10_000, 3)


@pytest.mark.parametrize(
    ("text", "source"), [("a", "a"), ("[a]", "a"), ("[a, b, a]", ("a", "b")), ("[]", None), ("null", None)]
)
def test_one_source_stays_text_and_several_are_a_tuple(tmp_path, text, source):
    (tmp_path / "c.yaml").write_text(f"{TEXT}service:\n  source: {text}\n  credentials:\n    seedlink://a:1: key\n")
    service = load_config(tmp_path / "c.yaml").service
    assert (service.source, service.sources) == (source, tuple(source or ()))
    assert service.credentials == {"seedlink://a:1": tmp_path / "key"}
