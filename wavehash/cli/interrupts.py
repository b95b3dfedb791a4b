"""This module makes Ctrl-C and SIGTERM end a command cleanly, whatever code is running when they arrive."""

import _thread
import signal
import sys
import time

_RETRY_SECONDS = 0.002


def unwind_on_signals() -> None:
    """Raise KeyboardInterrupt for SIGTERM too, so that partial outputs are removed.

    Python discards an exception that is raised inside a finaliser or a C library's callback, and decoding miniSEED
    spends a tenth of its time in those. An interrupt that is lost there is raised again a moment later.
    """
    report, has_alarm = sys.unraisablehook, hasattr(signal, "SIGALRM") and hasattr(signal, "setitimer")

    def again(unraisable: "sys.UnraisableHookArgs") -> None:
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            report(unraisable)
        elif has_alarm:
            signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)
        else:  # A `threading.Thread` would wait here for its start, and the interrupt could then be lost in this hook.
            _thread.start_new_thread(_interrupt_soon, ())

    for number in (signal.SIGTERM, signal.SIGALRM) if has_alarm else (signal.SIGTERM,):
        signal.signal(number, signal.default_int_handler)
    sys.unraisablehook = again


def _interrupt_soon() -> None:
    """Wait a moment and then interrupt the main thread, in place of the SIGALRM that Windows lacks.

    Unlike that signal, this function does not wake a main thread that is sleeping.
    """
    time.sleep(_RETRY_SECONDS)
    _thread.interrupt_main(signal.SIGTERM)
