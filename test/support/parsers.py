"""A small valid file for each parser that the project wrote: name -> f(folder) -> (path, read)."""

import shutil
import zipfile
from pathlib import Path

import numpy as np

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.g2o import read_g2o
from estimation_nodes.formats.keyframe_graph import read_keyframe_graph
from estimation_nodes.formats.landmarks import read_landmarks
from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.model_file import read_model, write_model
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.formats.saved_pose import read_saved_pose
from estimation_nodes.formats.track_files import read_tracks
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.models.learned import Corrector, LearnedModel
from estimation_nodes.models.learned_motion import INPUTS, OUTPUTS
from estimation_nodes.models.network import Network
from estimation_nodes.offline.relations import read_relations
from estimation_nodes.readings import Twist

FIXTURES = Path(__file__).parents[1] / "fixtures"
MAP_YAML = (
    "image: map.pgm\nresolution: 0.05\norigin: [0, 0, 0]\nnegate: 0\n"
    "occupied_thresh: 0.65\nfree_thresh: 0.196\n"
)
MAP_IMAGE = b"P5\n# a map\n3 2\n255\n\x00\xfe\xcd\x00\xfe\xfe"
LASER = "FLASER 4 1.0 2.0 3.0 81.9 0.1 0 0 0 0 0 {0} host {0}\n"


def whole_recording(path):
    recording = open_recording(path)
    return list(recording.read(recording.topics))


def fusion_settings(path):
    return FusionSettings.from_parameters(ParameterFile.load(path).select(FusionSettings, ["ekf"]))


def written(name, content, read, **beside):
    def make(folder):
        for file, data in {
            **{key.replace("_", "."): value for key, value in beside.items()},
            name: content,
        }.items():
            (folder / file).write_bytes(data if isinstance(data, bytes) else data.encode())
        return folder / name, read

    return make


def stored(name, read):
    return lambda folder: (Path(shutil.copy(FIXTURES / name, folder)), read)


def members_of(make):
    """An archive's members in one file: in a zip, checksums would stop all damage at the door."""

    def make_joined(folder):
        path, read = make(folder)
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        (folder / "members").write_bytes(b"<next>".join(members.values()))

        def read_joined(joined):
            with zipfile.ZipFile(path, "w") as archive:
                for name, data in zip(members, joined.read_bytes().split(b"<next>"), strict=False):
                    archive.writestr(name, data)
            return read(path)

        return folder / "members", read_joined

    return make_joined


def model(folder):
    inputs, outputs = np.ones(len(INPUTS)), np.ones(2 * len(OUTPUTS))
    network = Network(inputs, inputs, (np.outer(outputs, inputs),), (outputs,))
    part = Corrector(network, INPUTS, OUTPUTS, -inputs, inputs)
    write_model(folder / "model.npz", LearnedModel("tracking", {"motion": part}, {}))
    return folder / "model.npz", read_model


def bag(storage):
    def make(folder):
        twists = [("/twist", n, Twist(n, "base", (1.0,) * 6, np.zeros(36))) for n in range(3)]
        write_bag(folder / "bag", twists, storage)
        return next(
            path for path in (folder / "bag").iterdir() if path.suffix != ".yaml"
        ), whole_recording

    return make


PARSERS = {
    "sensor_csv": written(
        "log.csv",
        "time;lat;lon;status;v;gyro_z (deg/s)\n1,5;47,1;8,2;0;1;2\n2,5;;;;1;2\n",
        whole_recording,
    ),
    "detections_csv": written(
        "seen.csv",
        "time,x,y,id,score\n2024-01-01T10:00:00Z,1,2,3,.5\n2024-01-01T10:00:01Z,,,,\n",
        whole_recording,
    ),
    "tum": written("path.tum", "# path\n1.5 1 2 3 0 0 0 1\n2.5 1 2 3 0 0 1 0\n", read_trajectory),
    "relations": written("log.relations", "1.5 2.5 1 0 0 0 0 0.5\n", read_relations),
    "carmen": written(
        "log.clf",
        "PARAM robot_frontlaser_offset 0.1 host 0\n" + LASER.format(1.5) + LASER.format(2.5),
        whole_recording,
    ),
    "g2o": written(
        "graph.g2o",
        "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nFIX 0\nEDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n",
        read_g2o,
    ),
    "map_yaml": written("map.yaml", MAP_YAML, read_map, map_pgm=MAP_IMAGE),
    "map_image": written(
        "map.pgm", MAP_IMAGE, lambda path: read_map(path.with_suffix(".yaml")), map_yaml=MAP_YAML
    ),
    "parameters": written(
        "ekf.yaml",
        "/**:\n  ros__parameters: {frequency: 3e1}\nekf:\n  ros__parameters:\n    odom0: &a odom\n"
        "    imu0: *a\n    datum: [47, 8.0, 0]\n    model: {gyro_bias: .1}\n",
        fusion_settings,
    ),
    "landmarks": stored("landmarks.csv", read_landmarks),
    "tracks": stored("tracks.csv", read_tracks),
    "saved_pose": stored("saved_pose_v1.yaml", read_saved_pose),
    "graph": stored("graph_v1.npz", read_keyframe_graph),
    "graph_members": members_of(stored("graph_v1.npz", read_keyframe_graph)),
    "model_members": members_of(model),
    "model": stored("model_v1.npz", read_model),
    "mcap": bag("mcap"),
    "sqlite3": bag("sqlite3"),
}
