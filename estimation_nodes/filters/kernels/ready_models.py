"""The turn and range-bearing models as `Evaluator`s. `constants` is [[dt]] or [[x, y, yaw]]."""

from estimation_nodes.arrays import FloatArray
from estimation_nodes.compiled import kernel
from estimation_nodes.errors import ArgumentError
from estimation_nodes.filters.kernels import kinematics
from estimation_nodes.filters.kernels.algebra import copy_into


@kernel
def turn(points: FloatArray, u: FloatArray, constants: FloatArray, images: FloatArray) -> None:
    for index in range(len(points)):
        copy_into(kinematics.turn(points[index], constants[0, 0])[0], images[index])


@kernel
def turn_jacobian(
    points: FloatArray, u: FloatArray, constants: FloatArray, images: FloatArray
) -> None:
    copy_into(kinematics.turn(points[0], constants[0, 0])[1], images[0])


@kernel
def range_bearing(
    points: FloatArray, u: FloatArray, constants: FloatArray, images: FloatArray
) -> None:
    if points.shape[1] < 2:
        raise ArgumentError("range_bearing needs a state that starts with x and y")
    pose = constants[0, 0], constants[0, 1], constants[0, 2]
    for index in range(len(points)):
        seen = kinematics.range_bearing(pose, points[index, 0], points[index, 1])
        images[index, 0], images[index, 1] = seen


@kernel
def range_bearing_jacobian(
    points: FloatArray, u: FloatArray, constants: FloatArray, images: FloatArray
) -> None:
    pose, size = (constants[0, 0], constants[0, 1], constants[0, 2]), points.shape[1]
    for column in range(2 * size):
        images[0, column] = 0.0
    slopes = kinematics.range_bearing_jacobian(pose, points[0, 0], points[0, 1])
    images[0, 0], images[0, 1], images[0, size], images[0, size + 1] = slopes
