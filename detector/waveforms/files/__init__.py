"""Archives and sockets as sources of packets."""
