"""The entry point: finds the command, and turns the package's errors into one line and status 2."""

import gc
import importlib
import sys
from collections.abc import Sequence

import click

from estimation_nodes import __version__
from estimation_nodes.cli.common import say
from estimation_nodes.errors import EstimationError

COMMANDS = (
    "demo",
    "fuse",
    "localize",
    "slam",
    "landmarks",
    "optimize",
    "track",
    "evaluate",
    "check",
    "tune",
    "batch",
    "learn",
    "simulate",
    "play",
)


class _Commands(click.Group):
    """Each command is the `command` of the module of its name, loaded only when it is needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__package__}.{cmd_name}").command
        command.name = cmd_name
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="estimation-nodes")
def cli() -> None:
    """Fuse, localise, map and track from a robot's recordings. Only `play` needs ROS."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    # Readings come by the million and form no cycles: frequent collections would only cost time.
    gc.set_threshold(100_000)
    try:
        return cli.main(arguments, "estimation-nodes", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return 2
    except (EstimationError, OSError) as error:
        say(f"Error: {error}")
        return 2
    except MemoryError:
        click.echo("Error: the input needs more memory than there is.", err=True)
        return 2
    except click.Abort:
        click.echo("Interrupted. Earlier results are as they were.", err=True)
        return 130


if __name__ == "__main__":
    sys.exit(main())
