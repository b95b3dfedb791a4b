"""Notes every address that a process uses, and stops the call if the address is not on loopback.

Python runs this file if PYTHONPATH names its folder. The notes go to the file that ADDRESS_LOG names.
"""

import os
import socket
import sys


def _watch(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto", "socket.sendmsg"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = arguments[0]
    else:
        return
    if host is not None:
        with open(os.environ["ADDRESS_LOG"], "a") as file:
            file.write(f"{event} {host}\n")
        if host not in ("127.0.0.1", "::1"):
            raise socket.gaierror(f"{host} is not on loopback")


sys.addaudithook(_watch)
