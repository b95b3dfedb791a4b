"""This module runs the encoder, an ONNX model that turns windows of waveform into 64-bit codes."""

import contextlib
import functools
import io
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from detector.core.compute.jit import kernel
from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES, Device
from detector.core.datatypes.arrays import F32, U8, U64, Bool
from detector.core.io.errors import InputError
from detector.core.io.files import open_input

FORMAT_VERSION = 1
VERSION_KEY, RECIPE_KEY, DATA_KEY = "wavehash.format", "wavehash.recipe", "wavehash.data"
CODE_BITS = 64
SHIPPED = Path(__file__).with_name("default.onnx")
_BATCH_WINDOWS = 128
_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
# By default cuDNN times all its ways to convolve, again for each new size of a batch.
_CUDA_OPTIONS = {"cudnn_conv_algo_search": "HEURISTIC"}

# The package's `__init__` has set this variable. Windows' older kind of telemetry ignores the variable, and so does
# an ONNX Runtime that the user's program had loaded earlier.
if os.environ.get("ORT_DISABLE_TELEMETRY") == "1":
    onnxruntime.disable_telemetry_events()


class Encoder:
    """An encoder is a neural network that gives similar waveforms similar codes.

    Its model maps float32 windows [n, 1024] of unit RMS to float32 outputs [n, 64]. A bit of the code is set where the
    output is positive.
    """

    def __init__(self, model: bytes, name: str, device: Device = "cpu") -> None:
        """Load the bytes of an ONNX model, or raise InputError if they are no encoder. `name` is for messages."""
        self.model, self.name = model, name
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        try:
            self._session = onnxruntime.InferenceSession(model, options, providers=[_CPU])
        except Exception as error:  # ONNX Runtime's errors share no base class.
            raise InputError(f"{name}: not an ONNX model: {error}") from None
        if device != "cpu":
            self._session = _on_cuda(model, options, required=device == "cuda") or self._session
        self.provider: str = self._session.get_providers()[0]
        self.metadata: dict[str, str] = self._session.get_modelmeta().custom_metadata_map
        if (version := self.metadata.get(VERSION_KEY, str(FORMAT_VERSION))) != str(FORMAT_VERSION):
            raise InputError(f"{name}: encoder format {version} needs a newer wavehash")
        try:
            self._input = self._session.get_inputs()[0].name
            fits = self._run(np.ones((3, WINDOW_SAMPLES), np.float32)).shape == (3, CODE_BITS)
        except Exception:
            fits = False
        if not fits:
            raise InputError(f"{name}: an encoder must map float32 [n, {WINDOW_SAMPLES}] to [n, {CODE_BITS}]")

    @classmethod
    def from_file(cls, path: Path = SHIPPED, device: Device = "cpu") -> "Encoder":
        with open_input(path) as file:
            return cls(file.read(), str(path), device)

    def outputs(self, windows: F32, workers: Workers) -> tuple[F32, Bool]:
        """Return the model's outputs [..., 64] for conditioned windows [..., 1024], and which windows are live.

        A window is live if at least half of its samples are not NaN, and not all of those are zero.
        """
        flat = np.require(windows, requirements=["C", "W"]).reshape(-1, WINDOW_SAMPLES)
        outputs, live = np.empty((len(flat), CODE_BITS), np.float32), np.empty(len(flat), np.bool_)

        def run(part: slice) -> None:
            scaled = np.empty_like(flat[part])
            _scale(flat[part], scaled, live[part])
            outputs[part] = self._run(scaled)

        workers.map(run, len(flat), _BATCH_WINDOWS, least=32)
        return outputs.reshape(*windows.shape[:-1], CODE_BITS), live.reshape(windows.shape[:-1])

    def encode(self, windows: F32, workers: Workers) -> tuple[U64, Bool]:
        """Return the code of each conditioned window [..., 1024], and whether the window has enough data to be live."""
        outputs, live = self.outputs(windows, workers)
        return pack(outputs), live

    def _run(self, scaled: F32) -> F32:
        # A code must not depend on its batch. ONNX Runtime sums a single row in another order, and before version 1.21
        # it does the same to the rows that are left over from groups of four.
        spare = -len(scaled) % 4
        batch = np.concatenate([scaled, scaled[-1:].repeat(spare, axis=0)]) if spare else scaled
        outputs: F32 = self._session.run(None, {self._input: batch})[0]
        return outputs[: len(scaled)]


def _on_cuda(model: bytes, options: Any, *, required: bool) -> Any:
    """Return an ONNX session on the GPU. If there is none, raise InputError when `required`, and else return None.

    The GPU wheel falls back to the CPU quietly, so the new session is asked where it runs.
    """
    cause = "this onnxruntime has no CUDA; uninstall it and install onnxruntime-gpu"
    if _CUDA in onnxruntime.get_available_providers():
        cause = "onnxruntime-gpu found no GPU, or not the CUDA and cuDNN libraries that it needs"
        onnxruntime.set_default_logger_severity(4)
        _load_cuda_libraries()
        with contextlib.suppress(Exception):  # ONNX Runtime's errors share no base class.
            providers = [(_CUDA, _CUDA_OPTIONS), _CPU]
            session = onnxruntime.InferenceSession(model, options, providers=providers, enable_fallback=False)
            if session.get_providers()[0] == _CUDA:
                return session
    if required:
        raise InputError(f"device is cuda, but {cause}")
    return None


@functools.cache
def _load_cuda_libraries() -> None:
    """Load the CUDA libraries that pip has installed, which are not on the system's search path.

    Older versions of ONNX Runtime cannot do this. Newer ones print what they miss to standard output, where the
    detections go, so that text is dropped. If the loading fails, the system's libraries may still serve.
    """
    with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
        onnxruntime.preload_dlls()


def pack(outputs: F32) -> U64:
    """Pack the encoder's outputs [..., 64] into codes, in which bit `k` is set if output `k` is positive."""
    return np.packbits(outputs > 0, axis=-1, bitorder="little").view("<u8")[..., 0].astype(np.uint64)


def unpack(codes: U64) -> U8:
    """Return the bits of each code as zeros and ones, along a new last axis of length 64."""
    return np.unpackbits(codes.astype("<u8")[..., None].view(np.uint8), axis=-1, bitorder="little")


@kernel("void(f4[:, ::1], f4[:, ::1], b1[::1])", reorder=True)
def _scale(windows: F32, scaled: F32, live: Bool) -> None:
    """Write each window into `scaled` at unit RMS, with zeros for NaN, and note in `live` whether it is usable."""
    for w in range(len(windows)):
        energy, real = 0.0, 0
        for n in range(WINDOW_SAMPLES):
            value = windows[w, n]
            real += value == value
            scaled[w, n] = value if value == value else np.float32(0)
            energy += np.float64(scaled[w, n]) ** 2
        live[w] = 2 * real >= WINDOW_SAMPLES and energy > 1e-60
        gain = np.float32(math.sqrt(WINDOW_SAMPLES / energy) if live[w] else 0.0)
        for n in range(WINDOW_SAMPLES):
            scaled[w, n] *= gain
