"""SeisComP XML, amended so that ObsPy's conversion to QuakeML loses nothing that matters here."""

from typing import Any


def amend(root: Any) -> None:
    for parameters in root.iterfind("{*}EventParameters"):
        if parameters.find("{*}event") is None:
            _add_events(parameters)
        # The conversion gives an arrival whose time was not used no weight at all, rather than one of 0.
        for arrival in parameters.iterfind("{*}origin/{*}arrival"):
            if (arrival.findtext("{*}timeUsed") or "").strip() in ("false", "0"):
                for old in [*arrival.findall("{*}timeUsed"), *arrival.findall("{*}weight")]:
                    arrival.remove(old)
                _add(arrival, "timeUsed", "true")
                _add(arrival, "weight", "0")


def _add_events(parameters: Any) -> None:
    """Origins that share a pick are one event's, and the last of them counts."""
    origins = parameters.findall("{*}origin")
    if len(origins) == 1 and origins[0].find("{*}arrival") is None:
        for pick in parameters.findall("{*}pick"):
            _add(_add(origins[0], "arrival"), "pickID", pick.get("publicID"))
    used: set[str] = set()
    latest = []
    for origin in reversed(origins):
        picks = {pick.text for pick in origin.iterfind("{*}arrival/{*}pickID")}
        if used.isdisjoint(picks):
            latest.append(origin.get("publicID", ""))
        used |= picks
    for name in reversed(latest):
        event = _add(parameters, "event")
        event.set("publicID", name)
        _add(event, "preferredOriginID", name)
        _add(event, "originReference", name)


def _add(parent: Any, name: str, text: str | None = None) -> Any:
    namespace, brace, _ = parent.tag.rpartition("}")
    child = parent.makeelement(namespace + brace + name)
    child.text = text
    parent.append(child)
    return child
