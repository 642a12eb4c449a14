"""The ``symobs`` command: finds the subcommands, and turns failures into messages."""

import gc
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module

import typer

from ..errors import InputError, SymobsError
from . import commands


def _application() -> typer.Typer:
    app = typer.Typer(
        help="Learn what your sensors can tell you, and get the estimator that tells it.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )

    @app.callback()
    def _group(
        version: bool = typer.Option(
            False, "--version", callback=_print_version, is_eager=True, help="Show the version."
        ),
    ) -> None:
        pass

    for module in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{module.name}").command
        app.command(module.name.replace("_", "-"))(command)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"symobs {version('symobs')}")
        raise typer.Exit


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. SYMOBS_DEBUG=1 lets tracebacks through."""
    try:
        _application()(args=arguments, prog_name="symobs")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 0
    except Exception as error:
        if os.environ.get("SYMOBS_DEBUG"):
            raise
        print(f"error: {_message(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _message(error: Exception) -> str:
    if isinstance(error, SymobsError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computation ran out of memory. Try fewer rows or a smaller model."
    return (
        f"symobs failed unexpectedly ({type(error).__name__}: {error}). This is a fault of symobs. "
        "Set SYMOBS_DEBUG=1 for the details to put in a bug report."
    )


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # Users' names may not fit the console's code page.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Collecting garbage during the large imports, and again at exit, takes a fifth of a short run.
    gc.set_threshold(50_000, 20, 100)
    status = run()
    gc.freeze()
    sys.exit(status)
