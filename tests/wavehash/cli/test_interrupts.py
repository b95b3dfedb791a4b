import subprocess
import sys

import pytest

from tests.core.io.windows import WITHOUT_UNIX

PROGRAM = """
import signal, sys, time
from wavehash.cli.interrupts import unwind_on_signals

class Record:
    def __del__(self):
        signal.raise_signal(signal.{name})
        time.sleep(10)

class Faulty:
    def __del__(self):
        raise ValueError("still reported")

signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs start with it ignored.
unwind_on_signals()
Faulty()
try:
    Record()
    {wait}
except KeyboardInterrupt:
    sys.exit(7)
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_that_strikes_a_finaliser_still_ends_the_command(name):
    result = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(name=name, wait="time.sleep(10)")], capture_output=True, text=True
    )
    assert result.returncode == 7
    assert "still reported" in result.stderr
    assert "KeyboardInterrupt" not in result.stderr


def test_such_a_signal_also_ends_the_command_on_a_system_without_alarms():
    program = PROGRAM.format(name="SIGINT", wait="[time.sleep(0.01) for _ in range(6000)]")
    assert subprocess.run([sys.executable, "-c", program], env=WITHOUT_UNIX).returncode == 7
