"""This module saves an unfinished training as plain NumPy arrays, and resumes it."""

import json
import logging
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn

from detector.core.io.errors import InputError
from detector.core.io.files import open_input, write_whole

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


@dataclass
class TrainingHistory:
    """The history says how many steps and seconds a training has taken, and holds its learning curve."""

    steps: int = 0
    seconds: float = 0.0
    # Each point holds a step, the training loss and the validation loss.
    curve: list[tuple[int, float, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint is the file in which one training keeps its weights, its optimiser's state and its history."""

    path: Path
    job: str  # This is a digest of the recipe, the seed, the first weights and the data.

    def save(self, network: nn.Module, optimiser: torch.optim.Optimizer, history: TrainingHistory) -> None:
        tensors = {f"network/{name}": value for name, value in network.state_dict().items()}
        for number, state in optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser/{number}/{name}": value for name, value in state.items()}
        manifest = json.dumps({"v": FORMAT_VERSION, "job": self.job, "history": asdict(history)})
        with write_whole(self.path) as file:
            np.savez(file, manifest=manifest, **{name: value.cpu().numpy() for name, value in tensors.items()})

    def restore(self, network: nn.Module, optimiser: torch.optim.Optimizer) -> TrainingHistory | None:
        """Load the saved state into the network and the optimiser, and return the history, or None without a file.

        The checkpoint of another job raises InputError, so that it is not overwritten.
        """
        if not self.path.exists():
            return None
        with open_input(self.path) as file:
            try:
                arrays = dict(np.load(file, allow_pickle=False))
                manifest = json.loads(str(arrays.pop("manifest")))
                if manifest["v"] != FORMAT_VERSION:
                    raise ValueError(f"checkpoint format {manifest['v']} needs a newer wavehash")
                if manifest["job"] != self.job:
                    raise ValueError("it is from a training with another recipe, seed, start or data")
                weights, states = dict[str, torch.Tensor](), optimiser.state_dict()
                for key, array in arrays.items():
                    owner, *number, name = key.split("/")
                    place = weights if owner == "network" else states["state"].setdefault(int(number[0]), {})
                    place[name] = torch.from_numpy(array)
                network.load_state_dict(weights)
                optimiser.load_state_dict(states)
                history = TrainingHistory(**manifest["history"])
            except Exception as error:  # Damage shows as almost any error of zipfile, json, NumPy or torch.
                raise InputError(f"{self.path}: cannot be resumed: {error}. Delete it to start anew.") from None
        log.info("%s: resuming after %d steps and %.0f s", self.path, history.steps, history.seconds)
        return history
