"""This module serves the live page, and the routes from which the page gets its data.

Those routes are meant for the page alone, and may change with any release.
"""

import re
from collections.abc import Callable
from functools import cached_property
from importlib.resources import files
from pathlib import Path

from detector import __version__
from detector.catalog.stations import Stations
from detector.core.io.errors import InputError
from detector.daemon.monitoring.monitor import Monitor
from detector.daemon.pipeline import Pipeline
from detector.daemon.state.store import Store, reading
from detector.daemon.web.history import HistoryPanels
from detector.daemon.web.listings import Query
from detector.daemon.web.overlays import detection_overlay, family_overlay
from detector.daemon.web.pacing import Throttle
from detector.daemon.web.status import Status
from detector.pages.panels import Json
from detector.pages.panels.document import as_json, document
from detector.pages.panels.waveforms import MOST_WINDOWS

_SCRIPTS = ("polling", "channels", "detections", "history", "live")


class BadQuery(Exception):
    """This error says that a request has wrong parameters. The message names the right parameters."""


class LivePage:
    """This class supplies the live page's HTML, and answers the page's requests for data.

    The methods run in the web server's threads. They take no lock that the main loop takes, and change none of its
    state.
    """

    def __init__(self, pipeline: Pipeline, monitor: Monitor, state: Path, stations: Stations | None) -> None:
        self._pipeline, self._state = pipeline, state
        self._history = HistoryPanels(pipeline, state, stations)
        self._status = Status(pipeline, monitor, self._history)
        # Each route has a separate throttle, so that a new detection never waits for a long history.
        self._routes: dict[str, tuple[Throttle, set[str], Callable[[Store, Query], Json]]] = {
            "/page/status": (Throttle(0.2), {"group"}, self._read_status),
            "/page/history": (Throttle(0.2), {"seconds"}, self._read_history),
            "/page/waveforms": (Throttle(0.2), {"sequence", "group"}, self._read_waveforms),
        }

    @cached_property
    def html(self) -> bytes:
        name = self._state.resolve().name
        data = {"name": name, "version": __version__}
        return document(f"{name}: wavehash", files(__package__) / "assets", _SCRIPTS, data, polls=True)

    def serves(self, route: str) -> bool:
        return route in self._routes

    def answer(self, route: str, query: Query) -> bytes:
        """Return the JSON answer to a request on one of the page's routes.

        Raises BadQuery, Busy, or InputError if the state folder cannot be read.
        """
        throttle, parameters, read = self._routes[route]
        numbers = (text for key, text in query.items() if key != "group")
        if query.keys() - parameters or not all(re.fullmatch("[1-9][0-9]{0,17}", text) for text in numbers):
            raise BadQuery(f"the parameters are {', '.join(sorted(parameters))}; all but a group are whole numbers")

        def work() -> bytes:
            with reading(self._state) as store:
                if not store:
                    raise InputError(f"{self._state}: its database is empty")
                return as_json(read(store, query)).encode()

        return throttle.answer(tuple(sorted(query.items())), work)

    def _read_status(self, store: Store, query: Query) -> Json:
        return self._status.read(store, query.get("group")) | {"version": __version__}

    def _read_history(self, store: Store, query: Query) -> Json:
        return self._history.panels(store, int(query["seconds"]) if "seconds" in query else None)

    def _read_waveforms(self, store: Store, query: Query) -> Json:
        sequences = self._status.members(query["group"], MOST_WINDOWS) if "group" in query else []
        sequences = sequences[::-1] or [int(query.get("sequence", 0))]
        found = [one for number in sequences for one in store.after(number - 1, 1) if one.sequence == number]
        search, spool = self._pipeline.search, self._pipeline.spool
        if not found:
            return {"windows": [], "lacks": "detection"}
        return family_overlay(found, search, spool) if "group" in query else detection_overlay(found[0], search, spool)
