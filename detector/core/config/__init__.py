"""This package defines the configuration's keys, reads the configuration file, and applies the choice of channels."""
