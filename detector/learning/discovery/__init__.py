"""Archives as codes: an event's relatives, and repeating events without any template."""
