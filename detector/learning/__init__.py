"""This package finds sources that repeat, without being given templates, and trains encoders.

The modules at this level make up the learner, which stores the codes of every data window and makes a template of each
new source that repeats in them.
"""
