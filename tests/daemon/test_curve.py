import shutil
import time

import zmq.auth

from detector.core.io.sockets import Subscriber, curve_client
from tests.support import ANY_PORT, configured, run_arguments, running, wait_for, wavehash

KEYS = "service: {source_server_key: feed.key, publish_key: daemon.key_secret, publish_clients: clients}"


def test_both_sockets_admit_only_the_right_keys(site, replayed, tmp_path):
    for name in ("feed", "daemon", "friend", "stranger"):
        zmq.auth.create_certificates(tmp_path, name)
    (tmp_path / "clients").mkdir()
    shutil.copy(tmp_path / "friend.key", tmp_path / "clients")
    flags = "--bind", ANY_PORT, "--speed", 50, "--key", tmp_path / "feed.key_secret"
    with running(tmp_path / "feed", "feed", "--data", site.present, *flags) as feed:
        source = feed.says(r"subscriber on (\S+)\n")
        arguments = run_arguments(site, tmp_path, source, configured(site, tmp_path, KEYS))
        with running(tmp_path / "log", *arguments, "--publish", ANY_PORT) as daemon:
            url = daemon.says(r"publishing on (\S+)\n")

            def keys(name):
                return curve_client(tmp_path / "daemon.key", tmp_path / f"{name}.key_secret")

            with (
                Subscriber(url, b"", keys("friend")) as friend,
                Subscriber(url, b"", keys("stranger")) as stranger,
                Subscriber(url, b"") as plain,
                Subscriber(source, b"") as eavesdropper,
            ):
                assert wait_for(lambda: friend.message(0.1))[0] == b"detection"
                time.sleep(0.5)
                assert [one.message(0) for one in (stranger, plain, eavesdropper)] == [None] * 3


def test_a_public_key_in_place_of_a_secret_one_is_named(site, tmp_path):
    zmq.auth.create_certificates(tmp_path, "daemon")
    config = configured(site, tmp_path, "service: {publish_key: daemon.key}")
    result = wavehash(*run_arguments(site, tmp_path, f"ipc://{tmp_path}/s", config), "--publish", ANY_PORT, status=2)
    assert "daemon.key: not a ZeroMQ certificate with a secret key" in result.stderr
