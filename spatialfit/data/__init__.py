"""Stage 2: a model's tables are read, filtered and paired into a `Dataset`."""
