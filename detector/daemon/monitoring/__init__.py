"""This package reports the daemon's state to Prometheus, to the log and to systemd."""
