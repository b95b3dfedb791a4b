"""Find repeating earthquakes by matched filter, from and to ObsPy's objects. `__all__` is the whole public API.

`example_data` gives simulated data to try every function on. Most examples use files instead: a configuration,
`site.yaml`, ten events of January in `catalog.xml`, their library `site.whlib`, and five stations' recordings in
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
    from wavehash.analysis import families, relocate, report
    from wavehash.config import Config, load_config
    from wavehash.detections import Detection, Detections, load_detections
    from wavehash.example import example_data
    from wavehash.library import Library, add_templates, build_library, import_tribe, load_library, remove_templates
    from wavehash.preparation import check, suggest_config
    from wavehash.problems import DataWarning, InputError
    from wavehash.search import Detector, detect, discover

__all__ = [
    "Config",
    "DataWarning",
    "Detection",
    "Detections",
    "Detector",
    "InputError",
    "Library",
    "add_templates",
    "build_library",
    "check",
    "detect",
    "discover",
    "example_data",
    "families",
    "import_tribe",
    "load_config",
    "load_detections",
    "load_library",
    "relocate",
    "remove_templates",
    "report",
    "suggest_config",
]

# Each name is imported on first use, so that `wavehash --help` does not wait for ObsPy and numba. No submodule may
# have one of these names, because importing that submodule would hide the function.
_MODULES = {
    "analysis": ("families", "relocate", "report"),
    "config": ("Config", "load_config"),
    "detections": ("Detection", "Detections", "load_detections"),
    "example": ("example_data",),
    "library": ("Library", "add_templates", "build_library", "import_tribe", "load_library", "remove_templates"),
    "preparation": ("check", "suggest_config"),
    "problems": ("DataWarning", "InputError"),
    "search": ("Detector", "detect", "discover"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
