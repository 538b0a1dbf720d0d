from functools import cache

from socpipe.features import LabelledTest, TrainingData
from socpipe.simulation import SimulatedCell, simulate

CAPACITY_AH = SimulatedCell().capacity_ah
QUICK = {
    "effort": 0.12,
    "gpr": {"method": "sparse", "inducing_points": 96, "likelihood_points": 1000},
    "pf": {"particles": 40},
}


@cache
def log(profile="mixed", temperature_c=25, seed=99):
    return simulate(profile, temperature_c, seed=seed)


def labelled(profile="mixed", temperature_c=25, seed=99):
    frame = log(profile, temperature_c, seed)
    return LabelledTest.from_frame(f"{profile} {seed}", frame, CAPACITY_AH, temperature_c)


@cache
def training_data():
    profiles = ("urban", "aggressive", "mixed")
    training = [labelled(p, c, seed=c + k) for c in (10, 25) for k, p in enumerate(profiles)]
    return TrainingData(training, [labelled("mixed", c, 50 + c) for c in (10, 25)], CAPACITY_AH)
