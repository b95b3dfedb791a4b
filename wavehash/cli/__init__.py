"""This package is the `wavehash` command. Its modules parse the flags, call the workflows and print the outcome."""
