"""The examples of the docstrings, the manual and the notebook run as they are written."""

import doctest
import inspect
import re
import shutil

import matplotlib
import nbclient
import nbformat
import obspy
import pytest
from matplotlib import pyplot

import wavehash
from tests.support import DATA, ROOT, inside, needs_recordings, read_lines
from tests.templates.test_tribe import archive, tribe_files

PUBLIC = {name: getattr(wavehash, name) for name in wavehash.__all__}
PUBLIC |= {
    f"{name}.{key}": member
    for name, owner in PUBLIC.items()
    for key, member in vars(owner).items()
    if inspect.isfunction(member) and not key.startswith("_")
}


@pytest.mark.filterwarnings("error::wavehash.DataWarning")
@pytest.mark.parametrize("name", ["wavehash", *PUBLIC])
def test_a_public_name_tells_its_arguments_and_its_example_runs(name, user, story, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(shutil.copytree(user.folder, tmp_path / "work"))
    if name == "import_tribe":
        archive("tribe.tgz", tribe_files(story))
    subject = PUBLIC.get(name, wavehash)
    function = vars(subject).get("__init__") if inspect.isclass(subject) else subject
    if inspect.isfunction(function):
        for argument in inspect.signature(function).parameters:
            assert argument == "self" or argument[0] == "_" or re.search(rf"(?m)^ +\**{argument}: ", subject.__doc__)
    example = doctest.DocTestParser().get_doctest(subject.__doc__, {"obspy": obspy, "wavehash": wavehash}, name, "", 0)
    failed, tried = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    pyplot.close("all")
    assert tried
    assert not failed


def test_the_manual_lists_every_public_name():
    manual = (ROOT / "docs/api.md").read_text()
    assert [name for name in PUBLIC if not re.search(rf"`{name}\b", manual)] == []


@needs_recordings
def test_ten_lines_take_ridgecrest_to_the_command_lines_catalogue(case_library, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ridgecrest").symlink_to(case := DATA / "ridgecrest")
    script = re.search(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)[1]
    assert len(script.splitlines()) <= 10
    exec(script, names := {})
    inputs = "--templates", case_library("ridgecrest"), "--data", case / "waveforms"
    inside("replay", case / "config.yaml", *inputs, "--out", "command.jsonl")
    inside("export", "command.jsonl", "--format", "quakeml", "--out", "command.xml")
    assert len(names["detections"]) > 50
    assert [one.to_dict() for one in names["detections"]] == read_lines(tmp_path / "command.jsonl")
    assert obspy.read_events("detections.xml") == obspy.read_events("command.xml")


@pytest.mark.filterwarnings("error::wavehash.DataWarning")
def test_the_manuals_whole_workflow_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs/api.md").read_text().partition("## The whole workflow")[2]
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names := {"wavehash": wavehash})
    assert set(names["findings"].level) == {"ok"}
    assert len(names["families"]) == names["locations"].relocated.sum() == 60


def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs/repeats.ipynb", 4)
    client = nbclient.NotebookClient(notebook, startup_timeout=600, resources={"metadata": {"path": tmp_path}})
    # The kernel uses socket files, since another test may take a TCP port between its choice and its use.
    client.km = client.create_kernel_manager()
    client.km.transport, client.km.ip = "ipc", "kernel"
    monkeypatch.chdir(tmp_path)
    client.execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 3
    assert not [output for output in outputs if "DataWarning" in output.get("text", "")]
    assert outputs[-1].text == "3 detections; the same as before: True\n"
    assert "60 events in 4 families\n" in [output.get("text") for output in outputs]
    assert len(read_lines(tmp_path / "swarm.jsonl")) == 60
    origins = [event.preferred_origin() for event in obspy.read_events(tmp_path / "relocated.xml")]
    assert [origin.method_id.id.rpartition("/")[2] for origin in origins] == ["relocation"] * 60
    assert "swarm: wavehash report" in (tmp_path / "swarm.html").read_text(encoding="utf-8")
