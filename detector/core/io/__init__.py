"""Files and sockets, and the errors that are reported of them."""
