"""This module restricts a Linux process as Windows would. Python runs this file if PYTHONPATH names its folder.

The modules and functions that only Unix has are taken away, `msvcrt.locking` is imitated, a file that the process has
open or mapped cannot be renamed, replaced or deleted, and a new file's name must be one that Windows allows.
"""

import asyncio  # noqa: F401 - The standard library must first choose its own implementation for this system.
import errno
import fcntl
import os
import re
import signal
import socket
import struct
import sys
import types
import warnings
from contextlib import suppress
from pathlib import Path

with suppress(ImportError):  # ObsPy 1.4 imports this library, which chooses its functions by the name of the system.
    import platformdirs  # noqa: F401

UNIX_MODULES = "fcntl grp pty pwd resource syslog termios tty"
UNIX_NAMES = {
    os: "chown fchmod fchown fdatasync fork getegid geteuid getgid getloadavg getpgid getuid killpg lockf mkfifo nice"
    " O_CLOEXEC O_DIRECTORY O_NOFOLLOW O_NONBLOCK posix_fadvise posix_fallocate pread preadv pwrite pwritev readv"
    " sched_getaffinity sched_setaffinity setsid statvfs sync sysconf writev",
    signal: "alarm getitimer ITIMER_REAL pause pthread_kill pthread_sigmask setitimer SIGALRM SIGCHLD SIGCONT SIGHUP"
    " siginterrupt SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGUSR1 SIGUSR2",
    socket: "AF_UNIX MSG_DONTWAIT MSG_NOSIGNAL SO_REUSEPORT",
}


def locking(descriptor, operation, size):
    """As on Windows, the lock starts at the file's position and belongs to the open file, not to the process."""
    kind = fcntl.F_UNLCK if operation == msvcrt.LK_UNLCK else fcntl.F_WRLCK
    region = struct.pack("hhqqi4x", kind, os.SEEK_CUR, 0, size, 0)
    if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY and kind == fcntl.F_WRLCK:
        # Linux allows only a read lock on a file that is open for reading.
        region = struct.pack("hhqqi4x", fcntl.F_RDLCK, os.SEEK_CUR, 0, size, 0)
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, region)
    except BlockingIOError:
        raise PermissionError(errno.EACCES, "Permission denied") from None


def is_open(path):
    path = os.path.realpath(path)
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if os.readlink(f"/proc/self/fd/{descriptor}") == path:
                return True
    return os.fsencode(f" {path}\n") in Path("/proc/self/maps").read_bytes()


def check_name(path):
    name = os.path.basename(os.fsdecode(path))
    if re.search(r'[<>:"\\|?*\x00-\x1f]|[ .]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', name, re.IGNORECASE):
        raise OSError(errno.EINVAL, "Invalid argument", path)


def audit(event, arguments):
    if event in ("os.remove", "os.rename"):
        for path in arguments[: 2 if event == "os.rename" else 1]:
            # On Windows, `tempfile` has the system delete a file when the file is closed.
            if is_open(path) and sys._getframe(1).f_code.co_name != "opener":
                raise PermissionError(errno.EACCES, "The file is being used by another process", path)
    if event == "os.rename":
        check_name(arguments[1])
    elif event == "os.mkdir" or (event == "open" and not isinstance(arguments[0], int) and arguments[2] & os.O_CREAT):
        check_name(arguments[0])


msvcrt = types.ModuleType("msvcrt")
msvcrt.LK_UNLCK, msvcrt.LK_NBLCK, msvcrt.locking = 0, 2, locking
sys.modules.update(dict.fromkeys(UNIX_MODULES.split()), msvcrt=msvcrt)
for module, names in UNIX_NAMES.items():
    for name in names.split():
        with suppress(AttributeError):
            delattr(module, name)
os.supports_dir_fd.clear()  # So `shutil.rmtree` deletes by whole paths, as it does on Windows.
sys.modules.pop("shutil", None)
sys.addaudithook(audit)
# With PYTHONWARNDEFAULTENCODING, text in the locale's encoding is an error. The daemon's own text files are ASCII.
warnings.filterwarnings("ignore", category=EncodingWarning)
warnings.filterwarnings("error", category=EncodingWarning, module=r"wavehash|detector(?!\.service)")
