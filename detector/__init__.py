"""wavehash finds repeating events in waveform streams. `__all__` is the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from detector.config import Config
    from detector.config_file import load_config
    from detector.detection import Detection
    from detector.engine.detector import Detector
    from detector.errors import InputError
    from detector.library.storage import load_library
    from detector.packet import Packet

__version__ = "0.1.0"
__all__ = ["Config", "Detection", "Detector", "InputError", "Packet", "load_config", "load_library"]

# Imported on first use, so that `wavehash --help` does not wait for numba.
_HOMES = {
    "Config": "config",
    "Detection": "detection",
    "Detector": "engine.detector",
    "InputError": "errors",
    "Packet": "packet",
    "load_config": "config_file",
    "load_library": "library.storage",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
