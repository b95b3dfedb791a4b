"""This module holds the environment of a process that imitates Windows. See without_unix/sitecustomize.py."""

import os

from tests.support import ROOT

WITHOUT_UNIX = os.environ | {
    "PYTHONPATH": os.pathsep.join([str(ROOT / "tests/core/io/without_unix"), str(ROOT)]),
    # The locale's encoding is ASCII here, and Python reports text files that rely on the locale.
    "LC_ALL": "C",
    "PYTHONCOERCECLOCALE": "0",
    "PYTHONUTF8": "0",
    "PYTHONWARNDEFAULTENCODING": "1",
}
