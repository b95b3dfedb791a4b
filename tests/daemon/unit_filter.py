"""Runs a command under the shipped unit's filter of system calls, as systemd would: `python unit_filter.py COMMAND...`.

The filter is read from the unit, and systemd itself says which calls each group holds.
"""

import ctypes
import errno
import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

UNIT = Path(__file__).parents[2] / "systemd/wavehash@.service"
_ALLOW, _ERRNO, _KILL_PROCESS = 0x7FFF0000, 0x00050000, 0x80000000  # The actions of seccomp.h.


def settings(key):
    return re.findall(rf"(?m)^{key}=(.*)$", UNIT.read_text())


@cache
def calls_of(name):
    """The system calls that a name stands for. A name with an @ is a group, which may hold further groups."""
    if not name.startswith("@"):
        return {name}
    listing = subprocess.check_output(["systemd-analyze", "syscall-filter", name], text=True)
    members = re.findall(r"(?m)^ +([@\w-]+)$", listing)
    assert members, listing
    return set().union(*map(calls_of, members))


def allowed_calls():
    """The first line is a list of allowed calls. Each later line adds calls, or removes them if it begins with ~."""
    lines, allowed = settings("SystemCallFilter"), set(calls_of("@default"))
    assert not lines[0].startswith("~")
    for line in lines:
        calls = set().union(*map(calls_of, line.removeprefix("~").split()))
        allowed = allowed - calls if line.startswith("~") else allowed | calls
    return allowed


def install():
    """From now on, this process and its children can make only the system calls that the unit allows."""
    seccomp, errors = ctypes.CDLL("libseccomp.so.2"), settings("SystemCallErrorNumber")
    seccomp.seccomp_init.restype = ctypes.c_void_p
    refusal = _ERRNO | getattr(errno, errors[-1]) if errors else _KILL_PROCESS
    context = ctypes.c_void_p(seccomp.seccomp_init(ctypes.c_uint32(refusal)))
    for name in sorted(allowed_calls()):
        if (number := seccomp.seccomp_syscall_resolve_name(name.encode())) >= 0:  # Some exist only on other processors.
            assert seccomp.seccomp_rule_add_array(context, ctypes.c_uint32(_ALLOW), number, 0, None) == 0
    assert seccomp.seccomp_load(context) == 0


if __name__ == "__main__":
    install()
    os.execv(sys.argv[1], sys.argv[1:])
