"""Detections onto a ZeroMQ PUB socket."""

import zmq

from detector.detection import Detection
from detector.sockets import Endpoint

TOPIC = b"detection"


class Publisher(Endpoint):
    """It never waits for a subscriber, except for a second at the end."""

    def __init__(self, endpoint: str) -> None:
        super().__init__(zmq.PUB, endpoint, {zmq.LINGER: 1000, zmq.SNDHWM: 100_000}, bind=True)

    def publish(self, detection: Detection) -> None:
        self._socket.send_multipart([TOPIC, detection.to_json().encode()])
