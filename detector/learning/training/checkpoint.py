"""An unfinished training on disk, as plain NumPy arrays."""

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
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float, float]] = field(default_factory=list)  # Step, training loss, validation loss.


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    job: str  # A digest of the recipe, the seed, the first weights and the data.

    def save(self, network: nn.Module, optimiser: torch.optim.Optimizer, history: TrainingHistory) -> None:
        tensors = {f"network/{name}": value for name, value in network.state_dict().items()}
        for number, state in optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser/{number}/{name}": value for name, value in state.items()}
        manifest = json.dumps({"v": FORMAT_VERSION, "job": self.job, "history": asdict(history)})
        with write_whole(self.path) as file:
            np.savez(file, manifest=manifest, **{name: value.cpu().numpy() for name, value in tensors.items()})

    def restore(self, network: nn.Module, optimiser: torch.optim.Optimizer) -> TrainingHistory | None:
        """None if there is nothing to resume. The checkpoint of another job is refused, so that it is not lost."""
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
