"""The built-in scenarios: parameters that differ from the defaults of `SimSettings`."""

from estimation_nodes.settings import Parameters

SCENARIOS: dict[str, Parameters] = {
    "default": {},
    "clean": {"gps.outages": []},
    "indoor": {
        "world": "office",
        "gps.rate": 0.0,
        "imu.orientation": False,
        "lidar.range_max": 12.0,
        "people.shape": "legs",
        "people.speed": 0.9,
        "people.count": 3,
        "robot.speed": 0.6,
    },
    "outdoor": {
        "world": "field",
        "gps.noise": 0.5,
        "gps.drift": 1.0,
        "gps.outages": [60.0, 90.0],
        "imu.orientation": False,
        "robot.speed": 2.0,
        "wheels.slip": 0.02,
    },
    "faults": {
        "gps.delay": 0.3,
        "gps.outliers": 0.03,
        "imu.dropouts": 0.05,
        "imu.outliers": 0.002,
        "landmarks.outliers": 0.05,
        "lidar.delay": 0.05,
        "lidar.dropouts": 0.05,
        "lidar.outliers": 0.02,
        "wheels.outliers": 0.002,
    },
    "kidnap": {"gps.rate": 0.0, "imu.orientation": False, "robot.kidnaps": [40.0]},
}
