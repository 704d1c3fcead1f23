"""The command line: parse, call the library, print. JAX loads only once a command runs, so that help is instant."""

from ._app import main

__all__ = ["main"]
