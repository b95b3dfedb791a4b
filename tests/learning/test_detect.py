import pytest

import wavehash
from tests.wavehash.site import stream_of


def test_detect_learns_as_a_replay_does(taught):
    found = wavehash.detect(taught.config, None, stream_of(taught.packets))
    assert len(found) > 5
    assert [one.to_dict() for one in found] == taught.found


def test_detect_says_when_there_was_nothing_to_learn(taught):
    with pytest.warns(wavehash.DataWarning, match="no source repeats"):
        assert not wavehash.detect(taught.config, None, stream_of(packet.part(0, 3000) for packet in taught.packets))
