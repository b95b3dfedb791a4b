"""A first look at an archive and its catalogue: which settings would suit them?"""
