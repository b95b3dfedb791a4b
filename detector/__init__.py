"""This package finds repeating events in waveform streams. `__all__` lists all of the package's public names."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from detector.core.config.file import load_config
    from detector.core.config.schema import Config
    from detector.core.datatypes.detection import Detection
    from detector.core.datatypes.packet import Packet
    from detector.core.io.errors import InputError
    from detector.search.detector import Detector
    from detector.templates.storage import load_library

# ONNX Runtime sends telemetry unless this variable is set before ONNX Runtime is imported. Python runs this file before
# any other module of the package.
if not os.environ.get("ORT_DISABLE_TELEMETRY"):
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"

__version__ = "0.2.0"
__all__ = ["Config", "Detection", "Detector", "InputError", "Packet", "load_config", "load_library"]

# The public names are imported on first use, so that `wavehash --help` does not wait for numba.
_HOMES = {
    "Config": "core.config.schema",
    "Detection": "core.datatypes.detection",
    "Detector": "search.detector",
    "InputError": "core.io.errors",
    "Packet": "core.datatypes.packet",
    "load_config": "core.config.file",
    "load_library": "templates.storage",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
