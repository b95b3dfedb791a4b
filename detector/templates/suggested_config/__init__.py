"""This package takes a first look at an archive and its catalogue, and suggests settings that suit them."""
