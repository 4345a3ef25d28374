"""The Python interface. What is public is exported by the `spatialfit` package itself."""
