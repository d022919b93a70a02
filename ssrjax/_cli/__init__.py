"""The command line: arguments in, text out."""

from ssrjax._cli.app import main

__all__ = ["main"]
