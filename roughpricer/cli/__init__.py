"""The command line. Commands import the library only when they run, so that help is quick."""

import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, NoReturn

import typer

from roughpricer._checks import InputError
from roughpricer._version import __version__
from roughpricer.cli import (
    bench,
    book,
    calibrate,
    calibrate_days,
    explain,
    info,
    price,
    quotes,
    smile,
    surface,
    sweep,
    vix,
)
from roughpricer.cli.help import GroupedHelp
from roughpricer.cli.options import with_option_groups
from roughpricer.cli.output import tell

#: Exit statuses. The last two follow the shell's convention of 128 plus the signal's number.
_BAD_INPUT = 2
_INTERRUPTED = 130
_BROKEN_PIPE = 141

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
#: The commands, each with the example that its help ends with.
_EXAMPLES = {
    smile: "--maturity 3m --strikes 0.8:1.2:9 --vol-tolerance 2e-4",
    surface: "--maturities 1m,6m,2y --deltas=-0.25,0.5,0.25",
    quotes: "examples/synthetic_chain.csv --out clean.csv",
    calibrate: "examples/synthetic_chain.csv --fit-decay --out fit.json",
    calibrate_days: "examples/synthetic_days.csv --fit-decay --fits fits --out days.csv",
    price: "barrier --barrier 1.2 --direction up --fixings monthly",
    book: "examples/trades.csv --fit fit.json --history examples/closes.csv --which delta,vega",
    explain: "fits/2026-01-15.json fits/2026-01-16.json examples/trades.csv --history "
    "examples/closes.csv",
    vix: "--maturity 1m --strikes 0.15:0.4:6",
    sweep: "examples/parameters.csv --maturities 3m,1y --out grid",
    info: "--format json",
    bench: "--only contract --plot bench.png",
}
for _module, _example in _EXAMPLES.items():
    _name = _module.__name__.rpartition(".")[2].replace("_", "-")
    app.command(
        _name,
        short_help=_module.command.__doc__,
        cls=GroupedHelp,
        epilog=f"roughpricer {_name} {_example}",
    )(with_option_groups(_module.command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"roughpricer {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Price and calibrate options in the rough Bergomi model. Start with: roughpricer smile."""


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    """Print each warning as one line, and say when a kernel is compiled."""
    logger = logging.getLogger("roughpricer")
    handler = logging.StreamHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)


def _reason(error: Exception) -> str | None:
    """Return the message for an error that the user can mend, or None for a bug in the program."""
    from roughpricer.backends.errors import BackendUnavailableError

    if hasattr(error, "format_message"):  # a usage error, whose class varies with Typer's version
        return f"{error.format_message().rstrip('.')}; see --help"
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename!r}: {error.strerror}; check the path"
    if isinstance(error, MemoryError) and not str(error):
        return "this machine ran out of memory; use a smaller file or fewer paths, or free some"
    if isinstance(error, InputError | BackendUnavailableError | MemoryError | OSError):
        return str(error)
    return None


def run(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status."""
    try:
        with _messages_on_stderr():
            status = app(list(arguments) or ["--help"], "roughpricer", standalone_mode=False)
    except Exception as error:
        if (reason := _reason(error)) is None:
            raise
        tell(f"error: {reason}")
        return _BAD_INPUT
    return int(status or 0)


def _stop(*_: object) -> NoReturn:
    """Exit at once on Ctrl-C, as an exception would wait for threads or be lost in the compiler.

    On a terminal, first show the cursor that a progress bar may have hidden.
    """
    os.write(2, b"\x1b[?25h\ninterrupted\n" if os.isatty(2) else b"interrupted\n")
    os._exit(_INTERRUPTED)


def main() -> NoReturn:
    """Run the command on this process's arguments."""
    signal.signal(signal.SIGINT, _stop)
    # Garbage collection over the libraries' objects, at import and at exit, takes half a second.
    gc.set_threshold(200_000)
    status = run(sys.argv[1:])
    gc.freeze()
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        os._exit(_BROKEN_PIPE)
    sys.exit(status)
