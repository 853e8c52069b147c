import json
from pathlib import Path

import numpy as np
import pytest

from estimation_nodes.errors import InputError
from estimation_nodes.formats.model_file import read_model, write_model

STORED = Path(__file__).parents[1] / "fixtures" / "model_v1.npz"


def test_version_1_is_still_read_and_written(tmp_path):
    model = read_model(STORED, "fusion")
    wheels = model.parts["wheels"]
    straight = np.array([float(name == "speed") for name in wheels.inputs])
    assert wheels.outputs == ("speed", "sideways", "turn")
    assert wheels.network(straight)[0] == pytest.approx(1 / 1.05 - 1, abs=0.003)
    write_model(tmp_path / "again.npz", model)
    assert (tmp_path / "again.npz").read_bytes() == STORED.read_bytes()


def described(**changes):
    def change(arrays):
        description = json.loads(arrays["description"].tobytes())
        description["parts"]["wheels"].update(changes)
        return {"description": np.frombuffer(json.dumps(description).encode(), "u1")}

    return change


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda _: {"format_version": np.array([2])}, "upgrade"),
        (lambda _: {"wheels.centre": np.array([print], object)}, "other fields"),
        (lambda arrays: {"wheels.weights1": arrays["wheels.weights1"][:, 1:]}, "do not fit"),
        (lambda arrays: {"wheels.biases0": arrays["wheels.biases0"] * np.nan}, "not finite"),
        (lambda arrays: {"wheels.low": arrays["wheels.low"][1:]}, "does not fit"),
        (described(inputs=list("abcdefg")), "unknown"),
        (described(layers=10**9), "layers"),
    ],
)
def test_a_faulty_file_is_refused_with_cause_and_cure(tmp_path, change, cause):
    with np.load(STORED) as stored:
        arrays = dict(stored)
    np.savez(tmp_path / "faulty.npz", **arrays | change(arrays))
    with pytest.raises(InputError, match=cause) as error:
        read_model(tmp_path / "faulty.npz")
    assert cause == "upgrade" or "estimation-nodes learn" in str(error.value)
