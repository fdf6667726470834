"""The entry point: gathers the commands, and turns bad input into one plain message."""

import io
import sys

import typer

from .design import design
from .fit import fit
from .forecast import forecast
from .read import read
from .simulate import simulate

app = typer.Typer(
    help="Learn from opinion polls how people at different distances influence each other.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (read, fit, forecast, simulate, design):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Bad input exits with status 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console can show θ
    try:
        app(arguments, prog_name="opinion-torch", obj=arguments)
    except (ValueError, OSError, ImportError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
