"""How a command ends: its exit code, and what it prints of an error."""

import signal
import sys
import traceback
from typing import Any

import typer

from ccray._api.signals import handled
from ccray._model.errors import InputError
from ccray._tools import streams


def _leave_on_sigterm(number: int, _: Any) -> None:
    sys.exit(128 + number)


def run_and_exit(app: typer.Typer) -> None:
    """Exit codes: 0 done, 1 the model raised or the run did not succeed, 2 bad input, 128 + a signal."""
    streams.prepare(only_json="--json" in sys.argv)
    try:
        with handled((signal.SIGTERM,), _leave_on_sigterm):
            sys.exit(app(prog_name="ccray", standalone_mode=False))
    except InputError as error:
        print("ccray: " + " ".join(str(error).split()), file=sys.stderr)
        sys.exit(2)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(130)
    except Exception as error:
        if not hasattr(error, "format_message"):
            _print_users_traceback(error)
            sys.exit(1)
        message = error.format_message()  # a usage error; with no arguments it is the help
        print(
            message if message.startswith("Usage") else f"ccray: {' '.join(message.split())} (see --help)",
            file=sys.stderr,
        )
        sys.exit(2)


def _print_users_traceback(error: Exception) -> None:
    """From the first frame after ccray's last one; all of it if the error is ccray's own."""
    from ccray._evaluation.pickling import RemoteTraceback

    if isinstance(error.__cause__, RemoteTraceback):
        print(str(error.__cause__).strip(), file=sys.stderr)
        return
    start = frame = error.__traceback__
    while frame:
        if frame.tb_frame.f_globals.get("__name__", "").startswith(("ccray.", "importlib")):
            start = frame.tb_next
        frame = frame.tb_next
    traceback.print_exception(type(error), error, start or error.__traceback__)
