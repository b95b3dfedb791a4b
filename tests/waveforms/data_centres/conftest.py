import socket

import pytest

from detector.waveforms.data_centres import client
from tests.wavehash.site import user  # noqa: F401


@pytest.fixture
def pauses(tmp_path, monkeypatch):
    """Give a test an empty cache and no access to other hosts, and record the pauses before retries without waiting."""
    made, resolve = [], socket.getaddrinfo

    def on_loopback(host, *arguments, **keywords):
        if host not in ("127.0.0.1", "localhost"):
            pytest.fail(f"tried to reach {host}")
        return resolve(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", on_loopback)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("WAVEHASH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(client, "pause", made.append)
    monkeypatch.setattr(client, "_answered_addresses", set())
    return made
