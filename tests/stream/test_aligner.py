from detector import Detector
from detector.stream.aligner import Aligner
from tests.support import detect, make_config, split


def through(aligner, library, packets, seconds_apart):
    detector, found = Detector(make_config(max_latency=20), library), []
    for number, packet in enumerate(packets):
        found += detector.push(*aligner.align([packet], number * seconds_apart))
    return found + detector.push(*aligner.align([], 0, last=True)) + detector.flush()


def test_a_backlog_that_comes_at_uneven_speeds_loses_nothing(story, library):
    streams = [split([packet], 100 * (number + 1)) for number, packet in enumerate(story.present)]
    in_turns = [stream[turn] for turn in range(320) for stream in streams if turn < len(stream)]
    expected = detect(make_config(), library, split(story.present, 100))
    assert through(Aligner(library.channels, 20, 10_000, 10**9), library, in_turns, 0.001) == expected
    assert through(Aligner(library.channels, 20, 5, 10**9), library, in_turns, 0.001) != expected


def test_a_silent_channel_holds_nothing_back(story, library):
    aligner = Aligner(library.channels, 20, 10_000, 10**9)
    for packet in split([story.present[0].part(0, 500), *story.present[1:]], 100):
        assert aligner.align([packet], (packet.end_ns - story.present[0].start_ns) / 1e9) == [packet]
    assert aligner.live_channels(320) == 4
