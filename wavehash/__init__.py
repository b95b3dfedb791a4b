"""Find repeating earthquakes by matched filter, from and to ObsPy's objects. `__all__` is the whole public API.

The examples use a configuration, `site.yaml`, ten events of January in `catalog.xml`, and five stations' recordings in
`january.mseed` and `february.mseed`.

Examples:
    >>> import obspy, wavehash
    >>> catalog = obspy.read_events("catalog.xml")
    >>> library = wavehash.build_library("site.yaml", catalog, obspy.read("january.mseed"))
    >>> detections = wavehash.detect("site.yaml", library, obspy.read("february.mseed"))
    >>> len(detections.to_catalog())
    8
"""

from importlib import import_module
from typing import TYPE_CHECKING

from detector import __version__ as __version__

if TYPE_CHECKING:
    from wavehash.config import Config, load_config
    from wavehash.detections import Detection, Detections
    from wavehash.library import Library, build_library, load_library
    from wavehash.problems import DataWarning, InputError
    from wavehash.search import Detector, detect

__all__ = [
    "Config",
    "DataWarning",
    "Detection",
    "Detections",
    "Detector",
    "InputError",
    "Library",
    "build_library",
    "detect",
    "load_config",
    "load_library",
]

# Each name is imported on first use, so that `wavehash --help` does not wait for ObsPy and numba.
_MODULES = {
    "config": ("Config", "load_config"),
    "detections": ("Detection", "Detections"),
    "library": ("Library", "build_library", "load_library"),
    "problems": ("DataWarning", "InputError"),
    "search": ("Detector", "detect"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
