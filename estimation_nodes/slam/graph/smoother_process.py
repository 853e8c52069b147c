"""A `Smoother` in a child process.

GTSAM holds Python's interpreter lock while it works. In the node's own process, closing a long loop
would stop every other thread, the one that broadcasts the transform too.
"""

import contextlib
import os
import subprocess
import sys
import weakref
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.errors import EstimationError, NumericalError
from estimation_nodes.slam.graph.smoother import Smoother, require_gtsam


class SmootherProcess:
    """Has the methods of `Smoother`. The child ends with this object, or with this process."""

    def __init__(self) -> None:
        require_gtsam()
        self._launch()

    def restart(self, hold_first: bool) -> None:
        """See `Smoother`. A child that has died is replaced."""
        if self.child.poll() is not None:
            self._launch()
        with contextlib.suppress(NumericalError):  # The next call finds out too.
            self._call("restart", hold_first)

    def extend(self, poses: FloatArray, edges: AnyArray, fixes: AnyArray, steps: int) -> FloatArray:
        """See `Smoother`."""
        return self._call("extend", poses, edges, fixes, steps)

    def covariances(self, keyframes: IntArray) -> FloatArray:
        """See `Smoother`."""
        return self._call("covariances", keyframes)

    def _launch(self) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            # In a session of its own, so that it outlives Ctrl-C while the node saves the map.
            self.child = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
            )
        weakref.finalize(self, _end, self.child)

    def _call(self, method: str, *arguments: object) -> Any:
        try:
            self._connection.send((method, arguments))
            answer = self._connection.recv()
        except (EOFError, OSError):
            _end(self.child)
            raise NumericalError("the optimiser's process has ended") from None
        if isinstance(answer, EstimationError):
            raise answer
        return answer


def _end(child: "subprocess.Popen[bytes]") -> None:
    child.kill()
    child.wait()


def _serve(connection: Connection) -> None:
    smoother = Smoother()
    with contextlib.suppress(EOFError, OSError):
        while True:
            method, arguments = connection.recv()
            try:
                answer = getattr(smoother, method)(*arguments)
            except EstimationError as error:
                answer = error
            connection.send(answer)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
