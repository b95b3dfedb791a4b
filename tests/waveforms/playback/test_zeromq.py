import time

import numpy as np

from detector import Packet
from detector.waveforms.playback.zeromq import paced
from tests.support import T0, split


def test_no_packet_leaves_before_its_last_sample_is_due():
    began = time.monotonic()
    sent = [time.monotonic() - began for _ in paced(split([Packet("A", T0, 100.0, np.zeros(300))], 100), speed=20)]
    assert all(at >= due for at, due in zip(sent, [0.99 / 20, 1.99 / 20, 2.99 / 20], strict=True))
