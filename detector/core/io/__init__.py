"""This package handles files, locks and sockets, and defines the errors that are reported to the user."""
