"""Damage in a buffer or a file of miniSEED costs only the records that it touches."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector import Packet
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive, packets
from tests.support import T0

TRACE = Packet("XX.A..HHZ", T0, 100.0, np.random.default_rng(0).integers(-999, 999, 5000, np.int32))
RECORDS = {version: mseed.encode(TRACE, 512, version) for version in (2, 3)}


def read(content, **options):
    parts = list(mseed.records_in(content, **options))
    assert [part.start for part in parts] == [0, *(part.end for part in parts[:-1])]
    assert parts[-1].end == len(content)
    whole = [content[part.start : part.end] for part in parts if isinstance(part, mseed.Record)]
    return whole, [part for part in parts if isinstance(part, mseed.Damage)]


@given(st.sampled_from([2, 3]), st.integers(0, 20), st.integers(0, 400), st.integers(0, 600), st.binary(max_size=600))
def test_overwritten_lost_or_inserted_bytes_cost_only_their_record(version, number, at, lost, inserted):
    records = RECORDS[version]
    damaged = records[number][:at] + inserted + records[number][at + lost :]
    whole, _ = read(b"".join([*records[:number], damaged, *records[number + 1 :]]), strict=True)
    others = records[:number] + records[number + 1 :]
    assert [one for one in whole if one in others] == others


def test_a_wrong_length_swallows_no_record():
    records = RECORDS[2]
    whole, (damage,) = read(b"".join([*records[:3], records[3][:54] + b"\x0c" + records[3][55:], *records[4:]]))
    assert (whole, damage[:2], damage.cut_off) == (records[:3] + records[4:], (1536, 2048), False)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kept", [5, 63, 64, 300])
def test_a_buffer_that_breaks_off_is_told_from_a_damaged_one(version, kept):
    records = RECORDS[version]
    whole, damage = read(b"".join(records[:3]) + records[3][:kept])
    assert (whole, [one.cut_off for one in damage]) == (records[:3], [True])
    assert [one.cut_off for one in read(b"".join(records[:3]) + bytes(512))[1]] == [False]


def test_a_failed_steim_check_is_damage_only_if_asked():
    content = bytearray(RECORDS[2][0])
    content[203] ^= 1
    assert (len(read(bytes(content))[1]), len(read(bytes(content), strict=True)[1])) == (0, 1)


def test_an_illegible_channel_code_costs_a_file_one_record(tmp_path, caplog):
    records = RECORDS[2]
    (tmp_path / "data").write_bytes(b"".join([*records[:3], records[3][:17] + b"\xff" + records[3][18:], *records[4:]]))
    count = sum(len(packet.samples) for packet in packets(Archive([tmp_path / "data"]).pieces, 100))
    assert count == len(TRACE.samples) - len(mseed.decode_record(records[3]).samples)
    assert "skipped bytes 1536 to 2048" in caplog.text
