"""The `epidsl` command."""

from epidsl.cli.commands import main

__all__ = ["main"]
