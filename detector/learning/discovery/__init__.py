"""This package indexes an archive by its codes, to find an event's repeats, or repeating events without a template."""
