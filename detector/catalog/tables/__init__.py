"""This package reads text tables and XML in the many forms in which people and programs save them."""
