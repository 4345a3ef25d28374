"""Tables are read from files and frames, and their cells interpreted."""
