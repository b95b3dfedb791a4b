"""This package measures differential travel times between similar events, and relocates the events from those times."""
