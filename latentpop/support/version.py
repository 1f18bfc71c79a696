"""The release, for the layers that may not import the package's public names."""

__version__ = "0.1.0"
