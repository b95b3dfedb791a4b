"""From differential travel times to hypocentres."""
