"""The configuration: its keys, its file, and the channels that it chooses."""
