import numpy as np
import onnxruntime
import pytest
import scipy.signal

from detector.core.compute.workers import Workers
from detector.core.io.errors import InputError
from detector.hashing import encoder as module
from detector.hashing.encoder import Encoder, unpack

WINDOWS = np.random.default_rng(0).normal(size=(150, 1024)).astype(np.float32)
WORKERS = Workers(2)


def test_outputs_do_not_depend_on_the_batch():
    encoder = Encoder.from_file()
    together, _ = encoder.outputs(WINDOWS, WORKERS)
    for size in (1, 2, 7, 50):
        parts = [encoder.outputs(WINDOWS[at : at + size], WORKERS)[0] for at in range(0, len(WINDOWS), size)]
        np.testing.assert_array_equal(np.concatenate(parts), together)


@pytest.mark.parametrize("gain", [2.0**-70, 2.0**70])
def test_codes_do_not_depend_on_the_amplitude(gain):
    encoder = Encoder.from_file()
    codes, _ = encoder.encode(WINDOWS, WORKERS)
    assert len(set(codes.tolist())) == len(WINDOWS)
    np.testing.assert_array_equal(encoder.encode(WINDOWS * np.float32(gain), WORKERS)[0], codes)


@pytest.mark.parametrize("band", [(1, 4), (2, 8), (5, 10), (2, 20), (5, 45), (30, 40)])
def test_unrelated_windows_differ_in_about_half_of_the_bits_in_any_band(band):
    sections = scipy.signal.butter(4, band, "bandpass", fs=100, output="sos")
    noise = scipy.signal.sosfilt(sections, np.random.default_rng(0).normal(size=(300, 2048)))[:, 1024:]
    codes, _ = Encoder.from_file().encode(noise.astype(np.float32), WORKERS)
    distances = unpack(codes[:150, None] ^ codes[150:]).sum(axis=2)
    assert distances.mean() > 30
    assert distances.std() < 5.5  # Independent bits would have 4, and 32 bits that come twice 5.7.


def test_silent_and_mostly_missing_windows_are_not_live():
    windows = WINDOWS[:3].copy()
    windows[0], windows[1, :513], windows[2, :512] = 0, np.nan, np.nan
    outputs, live = Encoder.from_file().outputs(windows, WORKERS)
    assert live.tolist() == [False, False, True]
    assert np.isfinite(outputs).all()


def test_refuses_other_files_and_models():
    onnx = pytest.importorskip("onnx")
    with pytest.raises(InputError, match="m: not an ONNX model"):
        Encoder(b"text", "m")
    header = '<ir_version: 8, opset_import: ["" : 17]>'
    identity = onnx.parser.parse_model(f"{header} g (float[n, 1024] x) => (float[n, 1024] y) {{ y = Identity(x) }}")
    with pytest.raises(InputError, match=r"must map float32 \[n, 1024\] to \[n, 64\]"):
        Encoder(identity.SerializeToString(), "m")
    onnx.helper.set_model_props(identity, {"wavehash.format": "2"})
    with pytest.raises(InputError, match="format 2 needs a newer wavehash"):
        Encoder(identity.SerializeToString(), "m")


@pytest.mark.skipif("CUDAExecutionProvider" in onnxruntime.get_available_providers(), reason="a GPU may be there")
def test_without_a_gpu_auto_is_the_cpu_and_cuda_is_an_error():
    assert Encoder.from_file(device="auto").provider == "CPUExecutionProvider"
    with pytest.raises(InputError, match="device is cuda, but this onnxruntime has no CUDA"):
        Encoder.from_file(device="cuda")


@pytest.fixture
def gpu_calls(monkeypatch):
    """Make ONNX Runtime act as if it had a GPU, and return a list that gets the options of each GPU session."""
    calls, cuda = [], "CUDAExecutionProvider"

    class Session(onnxruntime.InferenceSession):
        def __init__(self, model, options, providers, **flags):
            super().__init__(model, options, providers=providers[-1:], **flags)
            self.on_gpu = providers[0][0] == cuda
            calls.extend(providers[0][1:] if self.on_gpu else [])

        def get_providers(self):
            return [cuda] * self.on_gpu + super().get_providers()

    monkeypatch.setattr(onnxruntime, "InferenceSession", Session)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [cuda, "CPUExecutionProvider"])
    module._load_cuda_libraries.cache_clear()
    yield calls
    module._load_cuda_libraries.cache_clear()


def test_pips_cuda_libraries_are_loaded_first_once_and_quietly(gpu_calls, monkeypatch, capsys):
    def preload():
        gpu_calls.append("preload")
        print("Failed to load libcufft.so")

    monkeypatch.setattr(onnxruntime, "preload_dlls", preload, raising=False)
    Encoder.from_file(device="cpu")
    assert not gpu_calls
    assert {Encoder.from_file(device=device).provider for device in ("auto", "cuda")} == {"CUDAExecutionProvider"}
    assert gpu_calls == ["preload", *2 * [{"cudnn_conv_algo_search": "HEURISTIC"}]]
    assert not capsys.readouterr().out


def test_an_onnxruntime_that_cannot_preload_still_gets_the_gpu(gpu_calls, monkeypatch):
    monkeypatch.delattr(onnxruntime, "preload_dlls", raising=False)
    assert Encoder.from_file(device="cuda").provider == "CUDAExecutionProvider"
