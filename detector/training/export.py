"""A trained network to an ONNX encoder."""

import io
import warnings

import numpy as np
import onnx
import torch

from detector.config import WINDOW_SAMPLES
from detector.errors import RunError
from detector.hashing.encoder import FORMAT_VERSION, VERSION_KEY, Encoder
from detector.training.network import Network
from detector.workers import Workers


def export(network: Network, data: str, steps: int) -> bytes:
    """The ONNX model, checked against torch. Its metadata says what `data` it was trained on."""
    windows = torch.randn(8, WINDOW_SAMPLES, generator=torch.Generator().manual_seed(0))
    windows /= windows.square().mean(dim=1, keepdim=True).sqrt()
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The tracing exporter is deprecated; its successor needs another package.
        torch.onnx.export(
            network,
            (windows[:2],),
            file,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=17,
            input_names=["windows"],
            output_names=["outputs"],
            dynamic_axes={"windows": {0: "n"}, "outputs": {0: "n"}},
        )
    model = onnx.load_from_string(file.getvalue())
    metadata = {
        VERSION_KEY: str(FORMAT_VERSION),
        "wavehash.data": data,
        "wavehash.recipe": f"contrastive, {steps} steps",
    }
    onnx.helper.set_model_props(model, metadata)
    content: bytes = model.SerializeToString()
    exported, _ = Encoder(content, "the trained encoder").outputs(windows.numpy(), Workers(1))
    if not np.allclose(exported, network(windows).detach().numpy(), rtol=1e-3, atol=1e-2):
        raise RunError("the exported encoder does not give the outputs of the trained network")
    return content
