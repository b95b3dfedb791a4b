"""This module runs data centres on loopback: EarthScope's portable-fdsnws-dataselect, and a scriptable mock."""

import io
import socket
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing, suppress
from fnmatch import fnmatchcase
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from socketserver import ThreadingMixIn
from urllib.parse import parse_qsl, urlsplit

import obspy
import pymseed

from detector.core.datatypes.timebase import parse_time
from detector.waveforms.files import mseed
from tests.support import wait_for

BIN = Path(sys.executable).parent


class Portable:
    def __init__(self, folder, files):
        self._folder, self._process = folder, None
        folder.mkdir()
        subprocess.run([BIN / "mseedindex", "-sqlite", folder / "index", *files], check=True, capture_output=True)
        # Version 2.0.1, the last that takes our pymseed, reads the flag that ends a time index as a byte offset.
        with closing(sqlite3.connect(folder / "index")) as index, index:
            mended = "replace(timeindex, 'latest=>1', 'latest=>' || (byteoffset + bytes))"
            index.execute(f"UPDATE tsindex SET timeindex = {mended}")
        # Bound and not listening, it keeps the port ours while the server is down.
        self._holder = socket.socket()
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._holder.bind(("127.0.0.1", 0))
        self._port = self._holder.getsockname()[1]
        self.url = f"http://127.0.0.1:{self._port}"
        (folder / "server.ini").write_text(
            f"[index_db]\npath = {folder}/index\ntable = tsindex\n"
            f"[server]\ninterface = 127.0.0.1\nport = {self._port}\n"
            f"[logging]\npath = {folder}/log\nlevel = INFO\n"
        )

    def start(self):
        arguments = [BIN / "portable-fdsnws-dataselect", self._folder / "server.ini"]
        self._process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_for(self._listens)

    def _listens(self):
        assert self._process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0

    def kill(self):
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.kill()
        self._holder.close()


class Mock(HTTPServer):
    """This mock data centre sends whole records, and states no length for a reply.

    `fault(kind, request, body)` may return a status, headers and a body to send in place of the usual reply.
    """

    def __init__(self, packets=()):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.asked = f"http://127.0.0.1:{self.server_port}", []
        self.catalog = self.inventory = None
        self.fault = lambda kind, request, body: None
        self.serve(packets)

    def serve(self, packets):
        self.records = {}
        for packet in packets:
            for content in mseed.encode(packet, 512, 2):
                header = pymseed.MS3Record.parse(content)
                self.records.setdefault(packet.channel, []).append((header.starttime, header.endtime, content))

    def lines(self):
        """Return every line that the dataselect service was asked for, as (pattern, start, end)."""
        return [line for kind, request in self.asked if kind == "dataselect" for line in request]

    def dataselect(self, lines):
        return b"".join(
            content
            for pattern, start_ns, end_ns in lines
            for channel, records in self.records.items()
            if fnmatchcase(channel, pattern)
            for first_ns, last_ns, content in records
            if first_ns <= end_ns and last_ns >= start_ns
        )

    def event(self, query):
        start, end = (obspy.UTCDateTime(query.get(k, d)) for k, d in (("starttime", 0), ("endtime", 4e9)))
        catalog = obspy.Catalog([e.copy() for e in self.catalog[::-1] if start <= e.origins[0].time <= end])
        for event in catalog if query.get("includearrivals") != "true" else ():
            event.picks = []
        catalog.write(file := io.BytesIO(), "QUAKEML")
        return file.getvalue() if catalog else b""

    def station(self, query):
        inventory = self.inventory.copy()
        for network in inventory:
            wanted = query.get("station", "*").split(",")
            network.stations = [one for one in network if any(fnmatchcase(one.code, code) for code in wanted)]
        inventory.write(file := io.BytesIO(), "STATIONXML")
        return file.getvalue() if inventory[0].stations else b""

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class ThreadedMock(ThreadingMixIn, Mock):
    """This mock data centre answers any number of requests at once."""

    daemon_threads, request_queue_size = True, 64


def restricting(server, is_restricted, manner, status=403):
    """Make the server refuse the lines for which `is_restricted(channel, start_ns)` holds.

    A "strict" server refuses a request that touches any such line. "SeisComP" leaves those lines out in silence, and
    refuses a request only if no open channel remains.
    """

    def fault(kind, lines, body):
        if kind != "dataselect":
            return None
        named = [(name, *times) for pattern, *times in lines for name in server.records if fnmatchcase(name, pattern)]
        granted = [line for line in named if not is_restricted(*line[:2])]
        if granted != named and (manner == "strict" or not granted):
            return status, {}, b"access denied"
        body = server.dataselect(granted)
        return 200 if body else 204, {}, body

    server.fault = fault


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(dict(parse_qsl(urlsplit(self.path).query)))

    def do_POST(self):
        rows = map(str.split, self.rfile.read(int(self.headers["Content-Length"])).decode().splitlines())
        self._answer([(".".join(r[:4]).replace("--", ""), *map(parse_time, r[4:])) for r in rows if len(r) == 6])

    def _answer(self, request):
        server, kind = self.server, urlsplit(self.path).path.removeprefix("/fdsnws/").removesuffix("/1/query")
        server.asked.append((kind, request))
        served = {"dataselect": True, "event": server.catalog, "station": server.inventory}.get(kind)
        body = getattr(server, kind)(request) if served else b""
        status, headers, body = server.fault(kind, request, body) or (200 if body else 204 if served else 404, {}, body)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass
