"""The release number, read by the build and by `spatialfit --version`."""

__version__ = "0.1.0"
