"""The entry point: gathers the commands, and turns bad input into one plain message."""

import sys

import typer

from .read import read

app = typer.Typer(
    help="Learn from opinion polls how people at different distances influence each other.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(read)


@app.callback()
def _options() -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Bad input exits with status 2."""
    try:
        app(arguments, prog_name="opinion-torch")
    except (ValueError, OSError, ImportError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
