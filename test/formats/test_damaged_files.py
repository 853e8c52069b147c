"""Whatever is done to a file, its reader returns or raises one of the package's errors."""

import contextlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.parsers import PARSERS

from estimation_nodes.errors import EstimationError

TOKENS = [
    b"",
    b"nan",
    b"-1",
    b"1e999",
    b"9" * 30,
    b"\n",
    b"\0",
    b"\xff",
    b'"',
    b",",
    b" ",
    b"[",
    b"{",
    b":",
    b"#",
]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(TOKENS) | st.binary(max_size=4)),
    min_size=1,
    max_size=4,
)


@pytest.mark.parametrize("name", PARSERS)
def test_damage_gives_a_clear_error_or_a_result(name, tmp_path):
    path, read = PARSERS[name](tmp_path)
    whole = path.read_bytes()
    assert read(path) is not None

    @settings(
        max_examples=120,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(EDITS, st.booleans())
    def check(edits, keep_length):
        damaged = bytearray(whole)
        for place, length, token in edits:
            start = int(place * len(damaged))
            damaged[start : start + (len(token) if keep_length else length)] = token
        path.write_bytes(damaged)
        with contextlib.suppress(EstimationError):
            read(path)

    check()
