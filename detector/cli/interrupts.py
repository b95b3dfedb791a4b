"""Ctrl-C and SIGTERM end a command, wherever they strike."""

import signal
import sys

_RETRY_SECONDS = 0.002


def unwind_on_signals() -> None:
    """Raise KeyboardInterrupt for SIGTERM too, so that partial outputs are removed.

    Python discards an exception that is raised inside a finaliser or a C library's callback, and decoding miniSEED
    spends a tenth of its time in those. An interrupt that is lost there is raised again a moment later.
    """
    report = sys.unraisablehook

    def again(unraisable: "sys.UnraisableHookArgs") -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)
        else:
            report(unraisable)

    for number in (signal.SIGTERM, signal.SIGALRM):
        signal.signal(number, signal.default_int_handler)
    sys.unraisablehook = again
