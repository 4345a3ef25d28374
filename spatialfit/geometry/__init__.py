"""A model's tables are placed on one map and paired into a `Dataset`."""
