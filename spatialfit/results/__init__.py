"""A checked solution becomes a `Fit`, its statistics, its text and its files."""
