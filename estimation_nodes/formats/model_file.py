"""The file of a learned model: an `.npz` archive of plain arrays, and their description as JSON."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from estimation_nodes.arrays import AnyArray
from estimation_nodes.errors import InputError
from estimation_nodes.formats.array_archive import open_archive, read_array, require, write_archive
from estimation_nodes.models import learned_motion, learned_odometry
from estimation_nodes.models.learned import Corrector, LearnedModel
from estimation_nodes.models.network import Network

FORMAT_VERSION = 1
MAX_BYTES = 16 << 20
MAX_LAYERS = 8

_FLOAT = np.dtype("<f8")
_VECTORS = ("centre", "spread", "low", "high")
_CURE = ". Copy it again, or make a new one with `estimation-nodes learn`"


def write_model(path: str | Path, model: LearnedModel) -> None:
    """Save `model`, all or nothing."""
    arrays: dict[str, AnyArray] = {}
    parts = {}
    for name, part in model.parts.items():
        network = part.network
        parts[name] = {
            "inputs": part.inputs,
            "outputs": part.outputs,
            "layers": len(network.biases),
            "states_noise": part.states_noise,
        }
        own = dict(
            zip(_VECTORS, (network.centre, network.spread, part.low, part.high), strict=True)
        )
        for layer, pair in enumerate(zip(network.weights, network.biases, strict=True)):
            own[f"weights{layer}"], own[f"biases{layer}"] = pair
        arrays |= {f"{name}.{key}": np.asarray(values, _FLOAT) for key, values in own.items()}
    text = json.dumps({"purpose": model.purpose, "parts": parts, "training": model.training})
    write_archive(
        path, FORMAT_VERSION, {"description": np.frombuffer(text.encode(), "u1"), **arrays}
    )


def check_replaceable(path: Path) -> None:
    """Raise `InputError` if a model written to `path` would destroy something that is no model."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return
    try:
        read_model(path)
    except InputError:
        raise InputError(f"{path} exists and is no model: name a file such as model.npz") from None


def read_model(path: str | Path, purpose: str | None = None) -> LearnedModel:
    """Raises `InputError` for a damaged file, or for one that serves another `purpose`."""
    path = Path(path).expanduser()
    with open_archive(path, FORMAT_VERSION, MAX_BYTES, "learned model", _CURE) as archive:
        described = json.loads(read_array(archive, "description", np.dtype("u1")).tobytes())
        parts = {
            name: _read_part(archive, name, each) for name, each in dict(described["parts"]).items()
        }
        model = LearnedModel(described["purpose"], parts, dict(described["training"]))
        require(_is_known(model), "its inputs or outputs are unknown to this release")
    if purpose not in (None, model.purpose):
        raise InputError(
            f"{path} is a model for {model.purpose}, not for {purpose}: "
            f"make one with `estimation-nodes learn --for {purpose}`"
        )
    return model


def _read_part(archive: zipfile.ZipFile, name: str, described: Any) -> Corrector:
    layers = range(described["layers"])
    require(0 < described["layers"] <= MAX_LAYERS, f"a network has 1 to {MAX_LAYERS} layers")
    centre, spread, low, high = (read_array(archive, f"{name}.{key}", _FLOAT) for key in _VECTORS)
    weights = tuple(read_array(archive, f"{name}.weights{layer}", _FLOAT, 2) for layer in layers)
    biases = tuple(read_array(archive, f"{name}.biases{layer}", _FLOAT) for layer in layers)
    names = tuple(described["inputs"]), tuple(described["outputs"])
    return Corrector(
        Network(centre, spread, weights, biases), *names, low, high, bool(described["states_noise"])
    )


def _is_known(model: LearnedModel) -> bool:
    names = {name: (part.inputs, part.outputs) for name, part in model.parts.items()}
    if model.purpose == "tracking":
        return names == {"motion": (learned_motion.INPUTS, learned_motion.OUTPUTS)}
    return (model.purpose, "wheels" in names) == ("fusion", True) and all(
        set(inputs) <= set(learned_odometry.SIGNALS) and outputs in learned_odometry.OUTPUTS[name]
        for name, (inputs, outputs) in names.items()
    )
