"""Input far beyond real use is refused with a message, within a cap on memory."""

import gzip
import subprocess
import sys
import tarfile
import zipfile

SCRIPT = """
import resource, sys
from pathlib import Path
from detector import InputError, load_config, load_library
from detector.analysis.export.detection_files import read_jsonl
from detector.catalog.events import read_catalog
from detector.templates.eqcorrscan.tribe import read_tribe
import obspy

readers = {"yaml": load_config, "whlib": load_library, "jsonl": lambda path: list(read_jsonl(path)), "tgz": read_tribe}
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
for path in map(Path, sys.argv[1:]):
    try:
        readers.get(path.suffix[1:], read_catalog)(path)
    except InputError as error:
        print(error)
"""


def test_limits(tmp_path):
    laughs = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 30}]\n" for n in range(1, 7))
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    cases = {
        "large.yaml": (None, "larger than 0.25 MiB"),
        "deep.yaml": ("a: " + "[" * 5000, "nested more than 8 deep"),
        "aliases.yaml": (laughs, "more than 50000 values"),
        "large.csv": (None, "larger than 256 MiB"),
        "long.csv": ("time\n" + "1" * 10**7, "line 2: longer than 100000 characters"),
        "many.csv": ("time\n" + "1\n" * 1_000_001, "more than 1000000 lines"),
        "deep.xml": ("<a>" * 10**5, "line 1: nested more than 64 deep"),
        "entities.xml": (f'<!DOCTYPE a [<!ENTITY e0 "x">{entities}]><a>&e9;</a>', "line 1: it declares an entity"),
        "large.jsonl": (None, "line 1: longer than 4194304 characters"),
        "deep.jsonl": ("[" * 10**6, "line 1: not JSON"),
        "bomb.whlib": ("", "unpacks to more than 20 times its size"),
        "bomb.tgz": ("", "passes the limit of"),
    }
    for name, (text, _) in cases.items():
        with (tmp_path / name).open("w") as file:
            file.truncate(2**32) if text is None else file.write(text)
    with zipfile.ZipFile(tmp_path / "bomb.whlib", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", " " * 10**7)
    member = tarfile.TarInfo("a.ms")
    member.size = 2**32
    (tmp_path / "bomb.tgz").write_bytes(gzip.compress(member.tobuf() + bytes(10**6)))
    result = subprocess.run([sys.executable, "-c", SCRIPT, *cases], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    for line, (name, (_, message)) in zip(result.stdout.splitlines(), cases.items(), strict=True):
        assert line.startswith(f"{name}: ")
        assert message in line
