"""The Ptypy host. Importing it registers the engines and the loader."""

from . import engine, loader  # noqa: F401
