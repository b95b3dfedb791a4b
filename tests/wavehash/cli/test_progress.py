import os
import pty
import subprocess
import termios
from contextlib import suppress

from tests.support import command, inside


def test_a_progress_bar_shows_only_on_a_terminal(site, tmp_path):
    arguments = "replay", site.config, "--templates", site.templates, "--data", site.present, "--out", tmp_path / "out"
    said = inside(*arguments)
    assert "8 detections" in said
    assert "%|" not in said
    assert "\r" not in said
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    shown = b""
    with subprocess.Popen(command(*arguments), stderr=terminal), suppress(OSError):  # Its end is an I/O error.
        os.close(terminal)
        while text := os.read(screen, 4096):
            shown += text
    os.close(screen)
    assert b"replay: 100%|" in shown
