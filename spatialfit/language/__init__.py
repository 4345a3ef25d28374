"""Model text becomes a typed `Model` whose every part knows its place in the source."""
