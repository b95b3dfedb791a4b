"""EQcorrscan's Tribes and Parties as a library."""
