"""The Ptypy host. Importing it registers the engines and the loader."""

from . import loader  # noqa: F401
