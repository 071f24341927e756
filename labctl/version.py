"""The installed version, which every stored run and page names."""

from importlib.metadata import version

VERSION = version("tomo-labctl")
