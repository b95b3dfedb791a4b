"""This module implements SOAP (Vyas and others, 2024): Adam along the principal axes of a layer's gradients."""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _SQUARES_MEMORY, _AXES_MEMORY = 0.95, 0.99, 0.98
_STEPS_A_TURN = 10


class Soap(torch.optim.Optimizer):
    """This optimiser runs Adam along the principal axes of each layer's gradients.

    A layer's weights count as a matrix of outputs by inputs. All of the state is tensors, as a checkpoint needs.
    """

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float) -> None:
        super().__init__(parameters, {"lr": learning_rate})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None:
                    change = _change(weights.grad.reshape(len(weights), -1), self.state[weights])
                    weights.sub_(change.view(weights.shape), alpha=group["lr"])


def _change(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
    if not state:
        state |= {"step": torch.zeros(()), "mean": torch.zeros_like(gradient), "squares": torch.zeros_like(gradient)}
    step = int(state["step"].add_(1))
    for side, (name, matrix) in enumerate((("outputs", gradient), ("inputs", gradient.T))):
        products = state.setdefault(f"{name}_products", matrix.new_zeros(len(matrix), len(matrix)))
        products.lerp_(matrix @ matrix.T, 1 - _AXES_MEMORY)
        if step == 1:
            state[name] = torch.linalg.eigh(products.double().nan_to_num())[1].flip(1).to(products).contiguous()
        elif step % _STEPS_A_TURN == 0:  # One power iteration follows the axes.
            stretched = products @ state[name]
            order = (stretched * state[name]).sum(dim=0).argsort(descending=True, stable=True)
            state[name] = torch.linalg.qr(stretched[:, order])[0].contiguous()
            state["squares"] = state["squares"].index_select(side, order)
    outputs, inputs = state["outputs"], state["inputs"]
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM) / (1 - _MOMENTUM**step)
    squares = state["squares"].lerp_((outputs.T @ gradient @ inputs).square(), 1 - _SQUARES_MEMORY)
    change: Tensor = (outputs.T @ mean @ inputs) / ((squares / (1 - _SQUARES_MEMORY**step)).sqrt() + 1e-8)
    return outputs @ change @ inputs.T
