"""This module exports a torch network as an ONNX encoder, and loads an encoder's weights back into a network."""

import io

import numpy as np
import onnx
import torch
from torch import nn

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32
from detector.core.io.errors import InputError, RunError
from detector.core.io.silence import silenced
from detector.hashing.encoder import DATA_KEY, FORMAT_VERSION, RECIPE_KEY, VERSION_KEY, Encoder


def export(network: nn.Module, recipe: str, data: str) -> bytes:
    """Return the network as an ONNX model, after checking that the model gives the network's outputs.

    The texts `recipe` and `data` go into the model's metadata, to say how and on what it was trained.
    """
    windows = torch.randn(8, WINDOW_SAMPLES, generator=torch.Generator().manual_seed(0))
    windows /= windows.square().mean(dim=1, keepdim=True).sqrt()
    file = io.BytesIO()
    with silenced():  # The tracing exporter is deprecated; its successor needs another package.
        torch.onnx.export(
            network,
            (windows[:2],),
            file,  # type: ignore[arg-type]
            dynamo=False,
            do_constant_folding=False,  # This keeps the weights' names. ONNX Runtime folds constants when it loads.
            opset_version=17,
            input_names=["windows"],
            output_names=["outputs"],
            dynamic_axes={"windows": {0: "n"}, "outputs": {0: "n"}},
        )
    model = onnx.load_from_string(file.getvalue())
    onnx.helper.set_model_props(model, {VERSION_KEY: str(FORMAT_VERSION), RECIPE_KEY: recipe, DATA_KEY: data})
    content: bytes = model.SerializeToString()
    exported, _ = Encoder(content, "the trained encoder").outputs(windows.numpy(), Workers(1))
    if not np.allclose(exported, network(windows).detach().numpy(), rtol=1e-3, atol=1e-2):
        raise RunError("the exported encoder does not give the outputs of the trained network")
    return content


def holds_weights(encoder: Encoder, network: nn.Module) -> bool:
    """Tell whether the encoder was exported from a network of this shape."""
    stored = _weights(encoder)
    return all(name in stored and stored[name].shape == value.shape for name, value in network.state_dict().items())


def load_weights(network: nn.Module, encoder: Encoder, recipe: str) -> None:
    """Copy the encoder's weights into the network, or raise InputError if the two differ in shape."""
    if not holds_weights(encoder, network):
        raise InputError(f"{encoder.name}: not an encoder of recipe {recipe}, so training cannot start from it")
    stored = _weights(encoder)
    network.load_state_dict({name: torch.tensor(stored[name]) for name in network.state_dict()})


def _weights(encoder: Encoder) -> dict[str, F32]:
    graph = onnx.load_from_string(encoder.model).graph
    stored = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    # The exporter stores equal weights once, and names the others as copies.
    copies = (node for node in graph.node if node.op_type == "Identity" and node.input[0] in stored)
    return stored | {node.output[0]: stored[node.input[0]] for node in copies}
