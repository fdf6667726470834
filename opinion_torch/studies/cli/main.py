"""The entry point: gathers the commands, and turns bad input into one plain message."""

import gc
import io
import re
import sys
import traceback

import typer

from ..._support.messages import ON_COMMAND_LINE, InputError, MissingExtraError
from .check_device import check_device
from .design import design
from .fit import fit
from .forecast import forecast
from .lists import Command
from .read import read
from .simulate import simulate

app = typer.Typer(
    help="Learn from opinion polls how people at different distances influence each other.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (read, fit, forecast, simulate, design, check_device):
    app.command(cls=Command)(command)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Bad input exits with status 2, and a bug of ours with 1."""
    if arguments is None:  # the process is ours
        arguments = sys.argv[1:]
        gc.set_threshold(100_000)  # the usual 700 spends most of a second on what the imports make
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console can show θ
    before = ON_COMMAND_LINE.set(True)
    try:
        app(arguments, prog_name="opinion-torch", obj=arguments)
    except (InputError, MissingExtraError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        # Where torch runs out of memory it raises a RuntimeError, which only its words tell from others.
        exhausted = isinstance(error, RuntimeError) and re.search(
            "can't allocate memory|out of memory", str(error)
        )
        if isinstance(error, MemoryError) or exhausted:
            print("Error: Ran out of memory. Use fewer rows or populations, or more memory.", file=sys.stderr)
            sys.exit(2)
        traceback.print_exc()
        print("This is a bug in opinion_torch, not in your input. Please report it.", file=sys.stderr)
        sys.exit(1)
    finally:
        ON_COMMAND_LINE.reset(before)
