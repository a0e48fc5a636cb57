"""The application: it lists the commands, and turns errors and warnings into plain lines.

The commands import the numerical parts of fhbayes only when they run, which keeps --help quick.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import fhbayes
from fhbayes.cli import analyses, release, studies
from fhbayes.cli.output import ARGUMENTS, PREFACE, show
from fhbayes.errors import DataError, FHBayesWarning

BAD_INPUT = 2
COMMANDS = (
    *(studies.audit, analyses.compare, analyses.diagnose, analyses.indicators, analyses.publish),
    *(release.release, studies.reproduce, analyses.sensitivity, studies.simulate),
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status: 0, or 2 for bad input."""
    words = [str(word) for word in (sys.argv[1:] if arguments is None else arguments)]
    token = ARGUMENTS.set(words)
    try:
        with _plain_warnings():
            build_app()(args=words or ["--help"], prog_name="fhbayes")
    except SystemExit as stop:
        return int(stop.code or 0)
    except DataError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.strerror}: {error.filename}" if error.filename else str(error))
    except MemoryError:
        return _fail("There is not enough memory. Use fewer areas, draws or methods.")
    finally:
        ARGUMENTS.reset(token)
        PREFACE.set("")
    return 0


def build_app() -> typer.Typer:
    """Return the application, with all the `COMMANDS`."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for command in COMMANDS:
        # Without a short help of its own, the list of commands cuts each summary off.
        app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        show(f"fhbayes {fhbayes.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Small area estimation: frequentist and Bayesian intervals on the same data."""


def _fail(message: str) -> int:
    show(f"Error: {message}", error=True)
    return BAD_INPUT


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, without the line of source that Python adds."""
    seen: set[str] = set()

    def print_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            show(f"Warning: {message}", error=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FHBayesWarning)
        warnings.showwarning = print_once
        yield
