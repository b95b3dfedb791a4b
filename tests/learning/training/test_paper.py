import numpy as np
import pytest

from detector import load_config
from detector.catalog.events import read_catalog
from detector.core.compute.workers import Workers
from detector.hashing.encoder import Encoder, unpack
from detector.simulation.folder import SimulationSettings, simulate
from detector.waveforms.files.archive import Archive

torch = pytest.importorskip("torch", reason="the train extra is not installed")

from detector.learning.training import loop  # noqa: E402
from detector.learning.training.checkpoint import Checkpoint  # noqa: E402
from detector.learning.training.corpus import Corpus  # noqa: E402
from detector.learning.training.export import export, load_weights  # noqa: E402
from detector.learning.training.paper import Originals, Paper, choose_negatives, misjudged, total_loss  # noqa: E402
from detector.learning.training.paper_network import PaperNetwork  # noqa: E402
from detector.learning.training.site import cut_corpus  # noqa: E402
from detector.learning.training.soap import Soap  # noqa: E402


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    simulate(SimulationSettings("paper", channels=4, templates=100, hops=1), folder := tmp_path_factory.mktemp("rig"))
    config, events = load_config(folder / "config.yaml"), read_catalog(folder / "catalog.csv")
    return cut_corpus(config, Archive([folder / "past.mseed"]), events, "the catalogue", taught=False)


def trained(corpus, steps, checkpoint=None, on_step=lambda progress, loss: None):
    recipe = Paper(corpus, loop.set_up("cpu", 1, 0))
    loop.fit(recipe, loop.Budget(0, steps), 0, on_step, checkpoint)
    return recipe.network


def test_the_network_is_that_of_table_1():
    weights = (3 * 32 + 32) + 13 * (3 * 32 * 32 + 32) + (256 * 64 + 64)
    assert sum(each.numel() for each in PaperNetwork().parameters()) == weights


@pytest.mark.parametrize(("highest", "blocks"), [(0.2, 0), (0.12, 1), (0.05, 2), (0.03, 3), (0.001, 3)])
def test_the_short_cuts_through_smoothing_blocks_give_what_the_whole_network_gives(highest, blocks, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    torch.manual_seed(0)
    network, windows = PaperNetwork(), torch.randn(16, 1024).cumsum(dim=1)
    windows /= windows.abs().amax(dim=1, keepdim=True)
    network.start(windows, highest)
    assert network.smoothing_blocks() == blocks
    whole = network.layers(windows[:, None, None])
    torch.testing.assert_close(network(windows), whole, atol=1e-3, rtol=0)
    torch.testing.assert_close(network.embed(windows), whole.sigmoid(), atol=1e-3, rtol=0)
    load_weights(other := PaperNetwork(), Encoder(export(network, "paper", "none"), "mine.onnx"), "paper")
    assert other.smoothing_blocks() == blocks


def test_the_loss_is_equation_4():
    anchor, positive, negative = torch.zeros(3, 1, 64)
    anchor[0, 0], positive[0, :17], negative[0, :5] = 0.75, 1, 1
    near, far = (16 + 1 / 16) ** 0.5, (4 + 1 / 16) ** 0.5
    triplet, quantisation, entropy = ((near - far + 3) + (near - 3)) / 2, 0.25 / 2, (0.25**2 + 63 * 0.25) / 128
    assert total_loss(anchor, positive, negative).item() == pytest.approx(100 * triplet + quantisation + entropy)


@pytest.mark.parametrize(
    ("others", "chosen"), [([0.5, 7, 2, 3], 2), ([0.5, 7, 0.2, 6], 6), ([0.5, 0.7, 0.2, 0.9], 0.2)]
)
def test_the_negative_is_the_nearest_beyond_the_positive_or_else_a_hard_one(others, chosen):
    embeddings = torch.tensor([0, *others[:2], 1, *others[2:]])[:, None]  # An anchor at 0, with its positive at 1.
    assert embeddings[choose_negatives(embeddings)[0]].item() == pytest.approx(chosen)


def test_validation_counts_collapsed_codes_as_misjudged():
    apart = torch.eye(3, 64).repeat(2, 1)
    assert (misjudged(apart), misjudged(0.4 * apart)) == (0, 1)


def test_every_recorded_waveform_of_every_event_is_drawn_and_none_twice_in_a_batch():
    numbers = np.arange(1, 61).reshape(20, 3)
    events = np.ones((20, 3, 2048), np.float32)
    events[..., 1024] = numbers + 1  # Every shifted window holds this sample.
    events[5:, 0] = 0
    originals, rng = Originals(Corpus(events, 0 * events, 1024, 512, 0.2)), np.random.default_rng(0)
    anchors, positives = np.split(np.rint(1 / originals.draw(rng).min(axis=1)) - 1, 2)
    assert anchors.tolist() == positives.tolist()
    assert sorted(anchors) == numbers[events.any(axis=2)].tolist()


@pytest.mark.long
def test_the_codes_do_not_collapse_and_survive_a_shift(rig):
    encoder = Encoder(export(trained(rig, 200), "paper", "none"), "")
    cuts = rig.events[..., 512:1536], rig.events[..., 312:1336], rig.noise[:200, :, :1024]
    templates, shifted, background = (encoder.encode(cut, Workers(1))[0] for cut in cuts)
    usual, among = (unpack(codes[:, None] ^ templates).sum(axis=3).mean(axis=2) for codes in (background, shifted))
    assert np.median(usual) > max(13, 2 * np.median(among.diagonal()))
    assert (among.argmin(axis=1) == np.arange(100)).mean() > 0.6


@pytest.mark.long
def test_an_interruption_changes_nothing(rig, tmp_path):
    def interrupt(progress, loss):
        if progress > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trained(rig, 12, checkpoint := Checkpoint(tmp_path / "checkpoint", "job"), interrupt)
    resumed, whole = trained(rig, 12, checkpoint), trained(rig, 12)
    assert whole.smoothing_blocks() == 3
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_soap_copes_with_correlated_inputs_far_better_than_adam():
    def final_loss(kind):
        torch.manual_seed(0)
        inputs = torch.randn(256, 16) * torch.logspace(0, -2, 16) @ torch.linalg.qr(torch.randn(16, 16))[0]
        wanted, weights = inputs @ torch.randn(16, 8), torch.zeros(8, 16, requires_grad=True)
        optimiser = kind([weights], 0.05)
        for _ in range(200):
            optimiser.zero_grad()
            (loss := (inputs @ weights.T - wanted).square().mean()).backward()
            optimiser.step()
        return loss.item()

    assert final_loss(Soap) < 0.1 * final_loss(torch.optim.Adam)
