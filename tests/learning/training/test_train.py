from dataclasses import replace

import numpy as np
import pytest

from detector import InputError, load_library
from detector.core.compute.workers import Workers
from detector.hashing.encoder import Encoder
from detector.templates.triggers import find_triggers
from detector.waveforms.files.archive import Archive
from tests.support import inside, make_config, read_lines, wavehash

torch = pytest.importorskip("torch", reason="the train extra is not installed")

from detector.learning.training import loop  # noqa: E402
from detector.learning.training.batch import draw_batch  # noqa: E402
from detector.learning.training.contrastive import Contrastive  # noqa: E402
from detector.learning.training.export import export, load_weights  # noqa: E402
from detector.learning.training.first_network import FirstNetwork  # noqa: E402
from detector.learning.training.job import Job  # noqa: E402
from detector.learning.training.network import EncoderNetwork, folded_amplitudes  # noqa: E402
from detector.learning.training.paper_network import PaperNetwork  # noqa: E402
from detector.learning.training.site import cut_corpus  # noqa: E402


@pytest.fixture(scope="module")
def corpus(story, site):
    return cut_corpus(make_config(), Archive([site.past, site.present]), story.catalog, "the catalogue")


def trained(corpus, checkpoint, steps, recipe="contrastive", seed=0, on_step=lambda progress, loss: None):
    job = Job(recipe, corpus, None, loop.set_up("cpu", 1, seed), seed)
    history = job.run(loop.Budget(0, steps), checkpoint, on_step)
    return job.export(history, "a test"), history


def stop_at(share):
    def on_step(progress, loss):
        if progress >= share:
            raise KeyboardInterrupt

    return on_step


def test_an_encoder_trained_without_a_catalogue_goes_into_a_library_and_detects(story, site, tmp_path):
    model, library = tmp_path / "site.onnx", tmp_path / "library"
    wavehash("train", site.config, "--data", site.past, "--out", model, "--minutes", 0.02)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["site.onnx", "site.onnx.png"]
    assert (tmp_path / "site.onnx.png").read_bytes().startswith(b"\x89PNG")
    inputs = site.config, "--catalog", site.catalog, "--data", site.past
    inside("templates", "build", *inputs, "--out", library, "--model", model)
    assert load_library(library).encoder == model.read_bytes()
    metadata = Encoder.from_file(model).metadata
    assert (metadata["wavehash.format"], metadata["wavehash.recipe"][:12]) == ("1", "contrastive,")
    assert "triggers on 5 channels" in metadata["wavehash.data"]
    assert metadata["wavehash.data"].endswith(Encoder.from_file().metadata["wavehash.data"])
    inside("replay", site.config, "--templates", library, "--data", site.present, "--out", tmp_path / "out")
    assert [line["template"] for line in read_lines(tmp_path / "out")] == [event.id for event in story.planted]


def test_the_clearest_triggers_are_the_events(story, site):
    triggers = find_triggers(make_config(), Archive([site.past]), 10)
    late_seconds = [(found.time_ns - e.time_ns) / 1e9 for found, e in zip(triggers, story.catalog, strict=True)]
    assert -1 < min(late_seconds) <= max(late_seconds) < 5


def test_the_teacher_cuts_each_repeat_in_line_with_its_template(story, corpus):
    assert [story.catalog[n].id for n in corpus.repeated] == [event.id for event in story.planted]
    for repeat, event in zip(corpus.repeats, corpus.events[corpus.repeated], strict=True):
        products = sum(np.correlate(a, b, "same") for a, b in zip(repeat, event, strict=True))
        assert products.argmax() == len(products) // 2
    nccs = corpus.matches.toarray()
    assert nccs.argmax(axis=1).tolist() == corpus.repeated.tolist()
    assert corpus.threshold <= nccs[nccs > 0].min() <= nccs.max() < 1
    np.testing.assert_allclose(corpus.likeness.diagonal(), 1, atol=1e-4)
    assert (corpus.likeness - np.eye(10)).max() < 0.25


def test_too_few_events_are_refused(story, site):
    with pytest.raises(InputError, match=r"covers 0 of the 10 events of old\.csv, and training needs at least 6"):
        cut_corpus(make_config(), Archive([site.present]), story.catalog, "old.csv")


@pytest.mark.parametrize(("recipe", "steps"), [("contrastive", 200), pytest.param("paper", 24, marks=pytest.mark.long)])
def test_the_loss_falls(corpus, tmp_path, monkeypatch, recipe, steps):
    monkeypatch.setattr(loop, "_CURVE_POINTS", 12)
    curve = np.array(trained(corpus, tmp_path / "checkpoint", steps, recipe)[1].curve)
    column = 1 if recipe == "contrastive" else 2  # The paper's training negatives get harder as it learns.
    assert curve[-3:, column].mean() < 0.8 * curve[0, column]


def test_a_seed_decides_the_result_and_an_interruption_does_not(corpus, tmp_path):
    whole, checkpoint = trained(corpus, tmp_path / "unused", 6)[0], tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        trained(corpus, checkpoint, 6, on_step=stop_at(0.5))
    with pytest.raises(InputError, match="checkpoint: cannot be resumed: it is from a training with another"):
        trained(corpus, checkpoint, 6, seed=1)
    seen = []
    assert trained(corpus, checkpoint, 6, on_step=lambda progress, loss: seen.append(progress))[0] == whole
    assert len(seen) == 3
    checkpoint.write_bytes(checkpoint.read_bytes()[:-50])
    with pytest.raises(InputError, match="Delete it to start anew"):
        trained(corpus, checkpoint, 6)


@pytest.mark.parametrize("kind", [EncoderNetwork, FirstNetwork, PaperNetwork])
def test_training_can_start_from_an_exported_encoder_of_its_recipe(kind):
    first, second, windows = kind(), kind(), torch.randn(3, 1024)
    encoder = Encoder(export(first, "none", "none"), "mine.onnx")
    load_weights(second, encoder, "this")
    assert torch.equal(first(windows), second(windows))
    with pytest.raises(InputError, match=r"mine\.onnx: not an encoder of recipe that"):
        load_weights(PaperNetwork() if kind is EncoderNetwork else EncoderNetwork(), encoder, "that")


def test_training_goes_on_from_an_encoder_of_the_first_network(site, tmp_path):
    old, new = tmp_path / "old.onnx", tmp_path / "new.onnx"
    torch.manual_seed(0)
    old.write_bytes(export(FirstNetwork(), "contrastive", "a test"))
    inside("train", site.config, "--data", site.past, "--model", old, "--out", new, "--steps", 2, "--threads", 1)
    windows = np.random.default_rng(0).normal(size=(50, 1024)).astype(np.float32)
    before, after = (Encoder.from_file(path).outputs(windows, Workers(1))[0].ravel() for path in (old, new))
    assert 0.9 < np.corrcoef(before, after)[0, 1] < 1 - 1e-9


def test_the_folded_spectrum_and_its_gradient_are_those_of_the_definition():
    windows = torch.randn(3, 1024, dtype=torch.float64, requires_grad=True)
    weights = torch.randn(3, 256, dtype=torch.float64)
    plain = torch.fft.fft(windows)[:, :512].reshape(3, 2, 256).abs().square().sum(dim=1).sqrt()
    ours = folded_amplitudes(windows)
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(*(torch.autograd.grad(each, windows, weights)[0] for each in (ours, plain)))


@pytest.mark.parametrize("gain", [1e-25, 1.0, 1e25])
def test_a_step_has_matches_where_each_event_has_few_of_the_channels(corpus, gain):
    own = np.arange(5)[:, None] == np.arange(10)[:, None, None] % 5
    parts = {"events": corpus.events * own, "repeats": corpus.repeats * own[corpus.repeated], "noise": corpus.noise}
    sparse = replace(corpus, **{name: part * np.float32(gain) for name, part in parts.items()})
    for seed in range(5):
        windows, matching, _ = draw_batch(sparse, np.random.default_rng(seed))
        power = np.square(windows).mean(axis=3)
        np.testing.assert_allclose(power[power > 0], 1, rtol=1e-4)
        templates, repeats = np.split((power > 0).any(axis=2), np.cumsum(matching.shape[::-1]))[:2]
        assert (matching & (repeats @ templates.T)).any(axis=1).all()


def test_no_tensor_is_left_behind_on_the_cpu(corpus):
    """torch refuses to mix its device without storage with the CPU, as it does a GPU."""
    assert Contrastive([corpus], torch.device("meta")).loss(np.random.default_rng(0), 0, 0.0).is_meta


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused():
    with pytest.raises(InputError, match="device is cuda, but torch finds no GPU"):
        loop.set_up("cuda", 1, 0)
