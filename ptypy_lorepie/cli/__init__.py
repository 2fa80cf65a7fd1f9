"""The `lorepie` command. Heavy imports wait until a subcommand runs."""

from .entry import main

__all__ = ["main"]
