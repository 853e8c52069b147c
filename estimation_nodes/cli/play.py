"""`estimation-nodes play`."""

from collections.abc import Sequence
from pathlib import Path

import click

from estimation_nodes.cli import common


@click.command(
    short_help="Publish any recording on ROS 2 topics, with /clock.",
    context_settings={"ignore_unknown_options": True},
)
@click.argument("recording", type=common.PATH)
@click.option("--rate", type=float, default=1.0, metavar="FACTOR", help="Speed of playback.")
@click.option("--loop", is_flag=True, help="Start again at the end.")
@click.option("--exclude", multiple=True, metavar="TOPIC", help="Leave a topic out. Repeatable.")
@click.option(
    "--drop-tf",
    multiple=True,
    metavar="FRAME",
    help="Leave out transforms to this child frame. Repeatable.",
)
@click.option(
    "--wait-for",
    multiple=True,
    metavar="NODE",
    help="Start when this node has subscribed. Repeatable.",
)
@common.column_option
@click.argument("ros_arguments", nargs=-1, type=click.UNPROCESSED, metavar="[--ros-args ...]")
def command(
    recording: Path,
    rate: float,
    loop: bool,
    exclude: Sequence[str],
    drop_tf: Sequence[str],
    wait_for: Sequence[str],
    columns: Sequence[str],
    ros_arguments: Sequence[str],
) -> int:
    """Play a ROS 2 or ROS 1 bag, a CARMEN log or CSV to nodes that have use_sim_time set."""
    if ros_arguments and ros_arguments[0] != "--ros-args":
        raise click.UsageError(f"unexpected argument '{ros_arguments[0]}'")
    if not 1e-3 <= rate <= 1e4:
        raise click.UsageError(f"--rate must lie between 0.001 and 10000, not {rate}")

    from estimation_nodes.formats.playback import Playback
    from estimation_nodes.nodes.main import import_rclpy, run_node

    playback = Playback(common.open_with_columns(recording, columns), drop_tf)
    import_rclpy()
    from estimation_nodes.nodes.player import PlayerNode, PlayOptions

    options = PlayOptions(rate, loop, exclude, wait_for)
    return run_node(lambda: PlayerNode(playback, options), ["play", *ros_arguments])
