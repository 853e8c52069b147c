import numpy as np
import pytest

from estimation_nodes.formats.message_types import new_message, ros2_types
from estimation_nodes.formats.messages import converter_for
from estimation_nodes.formats.outgoing import message_type_of, to_message
from estimation_nodes.formats.quick_cdr import QUICK_DECODERS
from estimation_nodes.readings import Imu, Odometry


@pytest.mark.parametrize("letters", range(10))
def test_quick_decoding_equals_the_general_one_or_leaves_the_bytes_to_it(letters):
    random, frame = np.random.default_rng(letters).normal, "/éxample_x"[:letters]

    def parts(*sizes):
        return [random(size=n) if n > 7 else tuple(random(size=n).tolist()) for n in sizes]

    readings = [Imu(1_700_000_000_123_456_789, frame, *parts(4, 9, 3, 9, 3, 9))]
    readings += [Odometry(5, frame, "base_link"[:n], *parts(7, 36, 6, 36)) for n in range(9)]
    for reading in readings:
        kind, types = message_type_of(type(reading)), ros2_types()
        message = new_message(kind)
        to_message(reading, new_message, message)
        data = bytes(types.serialize_cdr(message, kind))
        quick, general = QUICK_DECODERS[kind](data), converter_for(kind)[1](message, 0)
        for name in general.__slots__:
            assert np.array_equal(getattr(quick, name), getattr(general, name))
        big_endian = bytes(types.serialize_cdr(message, kind, little_endian=False))
        for odd in (data[:-1], data + bytes(8), big_endian):
            assert QUICK_DECODERS[kind](odd) is None
