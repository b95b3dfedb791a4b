"""This module sends stored detections, revisions and learnt templates to ZeroMQ subscribers and to the log.

Only what has been committed is sent, so whatever a subscriber has received survives a crash of the daemon.
"""

import json
import logging
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError
from detector.core.io.sockets import Endpoint, curve_server
from detector.daemon.state.revision import ACTIONS
from detector.daemon.state.store import Store
from detector.learning.database import LearntSource

log = logging.getLogger(__name__)

_MOST = 32  # At most this many detections, and as many revisions, are sent at once, as live packets wait meanwhile.
# A ZeroMQ subscription matches a prefix, so no topic may begin with another topic.
TOPIC, REVISION_TOPIC, TEMPLATE_TOPIC = b"detection", b"revision", b"template"


class Publisher(Endpoint):
    """A publisher is a ZeroMQ PUB socket. Sending never waits for a subscriber, and closing waits up to a second."""

    def __init__(self, endpoint: str, key: Path | None = None, clients: Path | None = None) -> None:
        """Bind the socket to `endpoint`.

        With the secret `key` the messages are encrypted. With `clients`, only subscribers whose public keys lie in that
        folder are admitted.
        """
        self._clients = clients
        self._authenticator: ThreadAuthenticator | None = None
        super().__init__(zmq.PUB, endpoint, {zmq.LINGER: 1000, zmq.SNDHWM: 10_000, **curve_server(key)}, bind=True)

    def _prepare(self) -> None:
        if self._clients:
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            # The authenticator only logs a folder that it cannot load, and then admits nobody.
            self._authenticator.configure_curve("*", self._clients)
            if not self._authenticator.certs.get("*"):
                raise InputError(f"{self._clients}: not a folder of readable public keys (*.key)")

    def close(self, *, wait: bool = True) -> None:
        if self._authenticator:
            self._authenticator.stop()
        super().close(wait=wait)

    def publish(self, topic: bytes, text: str) -> None:
        self._socket.send_multipart([topic, text.encode()])


class Announcer:
    """An announcer publishes and logs each detection and revision that appears in the store.

    The announcer reads the store itself, and so also announces what `backfill` has found.
    """

    def __init__(self, store: Store, publisher: Publisher | None) -> None:
        self.detections, self.revisions = 0, dict.fromkeys(ACTIONS, 0)
        self._store, self._publisher = store, publisher
        self._sequence, self._revision = store.last_sequence, store.last_revision

    def announce(self) -> bool:
        """Publish the next few revisions and detections, and return whether there were any.

        Raises RunError if the store's files are gone, even if there was nothing to publish.
        """
        try:
            found = self._store.after(self._sequence, _MOST)
            revisions = self._store.revisions_after(self._revision, _MOST)
        finally:  # The check follows the reading, so that nothing is announced from a file that has been deleted.
            self._store.check_in_place()
        for text in revisions:
            self._publish(REVISION_TOPIC, text)
            fields = json.loads(text)
            log.info("detection %s, %r, is %s", fields["sequence"], fields["id"], fields["action"])
            self._revision = fields["revision"]
            self.revisions[fields["action"]] += 1
        for one in found:
            self._publish(TOPIC, one.to_json())
            log.info("detection %s at %s: %r, ncc %.3f", one.sequence, format_time(one.time_ns), one.template, one.ncc)
            self._sequence = one.sequence or self._sequence
            self.detections += 1
        return bool(found or revisions)

    def announce_template(self, source: LearntSource) -> None:
        self._store.check_in_place()
        self._publish(TEMPLATE_TOPIC, json.dumps(source.to_dict()))
        log.info("learnt %r from %d events, which correlate at up to %.2f", source.id, source.events, source.ncc)

    def _publish(self, topic: bytes, text: str) -> None:
        if self._publisher:
            self._publisher.publish(topic, text)
