"""Estimators fed for simulated hours, as their nodes feed them. Low rates keep that affordable."""

from estimation_nodes.fusion import Fusion, FusionSettings
from estimation_nodes.localization import Localizer, LocalizerSettings
from estimation_nodes.sim import Simulator, scenario
from estimation_nodes.tracking import Tracker, TrackerSettings

_RATES = {
    "fusion": {"wheels.rate": 2.5, "imu.rate": 2.5, "gps.rate": 1, "people.count": 0},
    "localization": {"wheels.rate": 2, "lidar.rate": 0.5, "people.count": 1},
    "tracking": {"wheels.rate": 2, "lidar.rate": 0.5, "people.count": 2},
}
JOBS = tuple(_RATES)


class Endurance:
    """`outputs` counts what the estimator has produced so far."""

    def __init__(self, job):
        silent = {f"{each}.rate": 0 for each in ("imu", "gps", "lidar", "landmarks")}
        changes = {**silent, "step": 0.1, "lidar.beams": 360, **_RATES[job]}
        self.simulator = Simulator(
            scenario("clean", changes | {"wheels.publish_tf": job != "fusion"})
        )
        self.outputs = 0
        if job == "fusion":
            inputs = {"odom0": "/odom", "imu0": "/imu/data", "gps0": "/gps/fix"}
            self.estimator = Fusion(FusionSettings.from_parameters({"adaptive": True, **inputs}))
        elif job == "localization":
            parameters = {
                "scan_topic": "/scan",
                "base_frame_id": "base_link",
                "set_initial_pose": True,
            }
            settings = LocalizerSettings.from_parameters(parameters)
            self.estimator = Localizer(settings, self.simulator.true_map())
        else:
            self.estimator = Tracker(TrackerSettings(scan_topics=("/scan",)))

    def run(self, seconds):
        is_fusion = isinstance(self.estimator, Fusion)
        for topic, arrival, reading in self.simulator.run(seconds):
            if is_fusion or topic != "/odom":
                self.outputs += len(self.estimator.add(topic, reading))
            if is_fusion and topic == "/imu/data":
                self.outputs += self.estimator.cycle(arrival) is not None
