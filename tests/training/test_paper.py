import math

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="the train extra is not installed")

from detector.training.paper import choose_negatives, total_loss  # noqa: E402
from detector.training.paper_network import PaperNetwork  # noqa: E402


def test_the_network_is_that_of_table_1():
    network, windows = PaperNetwork(), torch.randn(2, 1024)
    weights = (3 * 32 + 32) + 13 * (3 * 32 * 32 + 32) + (256 * 64 + 64)
    assert sum(each.numel() for each in network.parameters()) == weights
    embedding = network.embed(windows / windows.abs().amax(dim=1, keepdim=True))
    assert torch.equal(embedding.round() == 1, network(windows) > 0)


def test_the_loss_is_equation_4():
    anchor, positive, negative = torch.zeros(3, 1, 64)
    positive[0, :4], negative[0, :1] = 1, 0.75
    triplet = ((2 - 0.75 + math.sqrt(3)) + (2 - 1)) / 2
    quantisation = 0.25 / 3 / 2
    entropy = ((1.75 / 3 - 0.5) ** 2 + 3 * (1 / 3 - 0.5) ** 2 + 60 * 0.25) / 128
    assert total_loss(anchor, positive, negative).item() == pytest.approx(100 * triplet + quantisation + entropy)


def test_negatives_are_semi_hard_then_hard_then_easy():
    distances = [1.0] + [9.0] * 8 + [0.5] * 4 + [2.0] * 3  # Its own positive, then easy, hard and semi-hard ones.
    positives = torch.tensor(distances)[:, None]
    chosen = choose_negatives(torch.zeros_like(positives), positives, np.random.default_rng(0))[0]
    assert [distances[place] for place in chosen] == [2.0] * 3 + [0.5] * 4 + [9.0] * 3
