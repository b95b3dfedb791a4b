"""This package finds what is wrong with a run's inputs, for `wavehash check`. Each check yields its findings."""
