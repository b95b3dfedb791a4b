"""What the daemon tells Prometheus, the journal and systemd."""
