"""This module sends a request through ObsPy's FDSN client, and retries until the server has given a whole answer."""

import io
import itertools
import logging
import re
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, closing, suppress
from email.utils import parsedate_to_datetime
from typing import Any, Literal, TypeVar
from urllib.error import HTTPError
from urllib.request import BaseHandler, HTTPRedirectHandler, Request, build_opener

from detector import __version__
from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError, RunError
from detector.core.io.silence import silenced
from detector.waveforms.data_centres.service import DataCentre

log = logging.getLogger(__name__)

Kind = Literal["dataselect", "station", "event"]
Answer = TypeVar("Answer")

PAUSES = (1, 2, 4, 8, 15, 30, 60, 60, 60, 60)  # These are the seconds to wait before each further try.
_PAUSES_IF_UNKNOWN = 4  # An address that has never answered is more likely wrong than down.
_LONGEST_PAUSE = 3600  # A server may ask for a pause of at most this many seconds.
_TIMEOUT_SECONDS = 120
_KINDS = ("dataselect", "station", "event")
# The USGS answers 400 in place of 413, with "24071 matching events exceeds search limit of 20000".
_TOO_MANY_EVENTS = re.compile(r"events\s+exceeds?\b|too\s+many\s+(matching\s+)?(events|results)", re.IGNORECASE)
_answered_addresses: set[str] = set()
MOST_CONNECTIONS = 3

_limit: AbstractContextManager[object] = threading.BoundedSemaphore(MOST_CONNECTIONS)


def connection_slot() -> AbstractContextManager[object]:
    """Return the context manager that each request must hold. Entering waits until a connection may be opened."""
    return _limit


def share_limit(semaphore: AbstractContextManager[object]) -> None:
    """Replace this process's limit on connections by a semaphore that all processes of a cluster share."""
    global _limit
    _limit = semaphore


class TooLarge(InputError):
    """The server refused a request as too large. A smaller request may succeed."""


class Refused(InputError):
    """The server refused a request, and asking again would not help. `status` is the HTTP status, or 0."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class Restricted(Refused):
    """Some or all of the requested data is not open to the public."""


class _Redirects(HTTPRedirectHandler):
    """This handler follows a redirect and keeps the request's body.

    ObsPy does not follow 308, and urllib drops the body.
    """

    def redirect_request(self, req: Request, fp: Any, code: int, msg: str, headers: Any, newurl: str) -> Request:
        if not re.match("https?://", newurl, re.IGNORECASE):
            raise HTTPError(req.full_url, code, f"it redirects to {newurl}, which is no web address", headers, fp)
        return Request(newurl, req.data, req.headers, req.origin_req_host, unverifiable=True)


class _ResponseRecorder(BaseHandler):
    """This handler records the status and the headers of a response.

    ObsPy's exceptions keep neither every status nor the header that says how long to wait.
    """

    status, retry_after, is_page, is_delimited = 0, "", False, False
    response: Any = None

    def http_request(self, request: Request) -> Request:
        self.status = 0  # The target of a redirect may not answer at all.
        return request

    def http_response(self, request: object, response: Any) -> Any:
        self.response = response
        self.status, self.retry_after = response.status, response.headers.get("Retry-After", "")
        self.is_page = "html" in response.headers.get("Content-Type", "")
        self.is_delimited = "Content-Length" in response.headers or "Transfer-Encoding" in response.headers
        return response

    https_request, https_response = http_request, http_response

    def close(self) -> None:
        """Close the connection, even if the response was not read to the end."""
        if self.response is not None:
            self.response.close()


def client_of(service: DataCentre) -> Any:
    """Return ObsPy's client for a data centre, without making a request.

    ObsPy's discovery of services is turned off, because it would mistake a busy server for a server without services.
    """
    from obspy.clients.fdsn import Client

    base, mappings = service.address, None
    if not service.is_named:
        whole = re.fullmatch(rf"(.*)/(?:{'|'.join(_KINDS)})/1(?:/query)?", base)
        root = whole[1] if whole else f"{base.removesuffix('/fdsnws')}/fdsnws"
        base, mappings = "/".join(base.split("/")[:3]), {kind: f"{root}/{kind}/1" for kind in _KINDS}
    agent = f"wavehash/{__version__} (ObsPy)"
    try:
        with silenced():  # ObsPy warns of names that are out of date, although they still work.
            return Client(
                base, user_agent=agent, timeout=_TIMEOUT_SECONDS, service_mappings=mappings, _discover_services=False
            )
    except ValueError:
        raise InputError(f"{service}: not the URL of a server, such as https://example.org:8080") from None


def fdsn_time(time_ns: int) -> str:
    """Format a time for an FDSN request, rounded down to the microsecond."""
    return format_time(time_ns)[:-4]


def ask(
    service: DataCentre, kind: Kind, request: Mapping[str, str] | str, parse: Callable[[bytes, bool], Answer]
) -> Answer | None:
    """Send a request with retries, and return the parsed answer, or None if the server has no such data.

    `request` holds the parameters of a query, or the text of a bulk request. `parse` takes the answer and whether HTTP
    marked the answer's end, and raises ValueError for an answer that broke off.
    """
    for tries in itertools.count():
        client, recorder = client_of(service), _ResponseRecorder()
        client._url_opener = build_opener(_Redirects, recorder)
        try:
            with connection_slot(), closing(recorder):
                content = _send(client, kind, request)
            return parse(content, recorder.is_delimited)
        except Exception as error:  # ObsPy, urllib and gzip raise many kinds of exception.
            text = str(error).rpartition("Detailed response of server:")[2]
            cause = re.sub(r"[^ -~]", "", " ".join(re.sub("<[^<>]*>", " ", text).split()))[:300] or type(error).__name__
        finally:
            _answered_addresses.update([service.address] if recorder.response is not None else [])
        if (status := recorder.status) == 204:
            return None
        said = f"{service}: its {kind} service answers {status}: {cause}"
        if status in (413, 414) or (status == 400 and kind == "event" and _TOO_MANY_EVENTS.search(text)):
            raise TooLarge(said)
        if status in (401, 403):
            raise Restricted(f"{said}; only open data can be read", status)
        if status in (404, 405) or (status == 200 and recorder.is_page):
            raise Refused(f"{service}: has no FDSN {kind} service at this address (status {status})", 404)
        if status == 501 or (300 <= status < 500 and status not in (408, 429)):
            raise Refused(said, status)
        if status in (0, 200):
            cause = cause if status else re.sub(r"^Unknown Error \(\w+\): *(<urlopen error )?|>$", "", text)[:300]
            said = f"{service}: {'its answer is not whole' if status else 'does not answer'}: {cause}"
        if tries >= len(PAUSES if service.address in _answered_addresses else PAUSES[:_PAUSES_IF_UNKNOWN]):
            raise RunError(f"{said}; gave up after {tries + 1} tries, and what has come is kept for the next run")
        if (seconds := max(PAUSES[tries], _seconds(recorder.retry_after))) > _LONGEST_PAUSE:
            raise RunError(f"{said}; it asks for a pause of {seconds:.0f} s, and what has come is kept until then")
        log.warning("%s; trying again in %.0f s", said, seconds)
        pause(seconds)
    raise AssertionError


def pause(seconds: float) -> None:
    time.sleep(seconds)


def _send(client: Any, kind: Kind, request: Mapping[str, str] | str) -> bytes:
    file = io.BytesIO()
    if isinstance(request, str):
        client.get_waveforms_bulk(request, filename=file)
    else:
        # Parameters are declared as text, so that non-standard parameters pass too, and "false" is not taken for true.
        client.services = {kind: {key: {"type": str, "required": False} for key in request}}
        (client.get_events if kind == "event" else client.get_stations)(filename=file, **request)
    return file.getvalue()


def _seconds(retry_after: str) -> float:
    """Return the seconds to wait from a Retry-After header's number or date, or 0 if the header is invalid."""
    with suppress(ValueError):
        return int(retry_after)
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    return 0
