import numpy as np
import pytest

from detector import load_library
from detector.sources.archive import Archive
from detector.training.corpus import cut_corpus
from tests.support import make_config, read_lines, wavehash

pytest.importorskip("torch", reason="the train extra is not installed")


def test_a_trained_encoder_goes_into_a_library_and_detects(story, site, tmp_path):
    model, library = tmp_path / "site.onnx", tmp_path / "library"
    inputs = site.config, "--catalog", site.catalog, "--data", site.past
    wavehash("train", *inputs, "--out", model, "--minutes", 0.03)
    wavehash("templates", "build", *inputs, "--out", library, "--model", model)
    assert load_library(library).encoder == model.read_bytes()
    assert "10 events on 5 channels" in wavehash("templates", "info", library).stdout
    wavehash("replay", site.config, "--templates", library, "--data", site.present, "--out", tmp_path / "out")
    assert [line["template"] for line in read_lines(tmp_path / "out")] == [event.id for event in story.planted]


def test_without_a_catalogue_it_learns_from_the_loudest_stretches(site):
    corpus = cut_corpus(make_config(), Archive([site.past]), None)
    assert np.nanstd(corpus.events, axis=(1, 2)).min() > 2 * np.median(np.nanstd(corpus.noise, axis=(1, 2)))


def test_the_loss_falls(story, site, monkeypatch):
    from detector.training import recipe

    steps = iter(range(1000))
    monkeypatch.setattr(recipe, "monotonic", lambda: next(steps))  # A second a step, on any machine.
    losses = []
    corpus = cut_corpus(make_config(), Archive([site.past]), story.catalog)
    recipe.train([corpus], 500, 0, 1, lambda progress, loss: losses.append(loss))
    assert np.mean(losses[-100:]) < 0.7 * np.mean(losses[:10])
