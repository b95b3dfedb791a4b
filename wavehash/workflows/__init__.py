"""This private package holds each workflow once, for both the Python API and the commands.

A workflow takes and returns the types of `detector`. The API converts ObsPy's and pandas's objects to those types, and
a command parses its flags and prints the outcome. Most of these modules are slow to import, so a command imports them
only when it runs.
"""
