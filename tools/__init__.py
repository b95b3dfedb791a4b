"""This package holds scripts for developers, and in `manual` the code that draws the manual's pictures."""
