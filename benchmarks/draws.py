"""How far study B's median error moves when all feeders share one draw of the noise."""

import warnings
from pathlib import Path

import numpy as np
from common import data_folder, table

import dsse_opt as dsse
from dsse_opt.batch import study_inputs
from dsse_opt.batch.scenario import Scenario
from dsse_opt.batch.study import read_study
from dsse_opt.batch.study_scores import voltage_scores

STUDY = Path(__file__).parent.parent / "cases/vanin-b.toml"


def largest_errors(data):
    """For each feeder, with a balanced source: the error in each of eight draws."""
    study, folders = read_study(STUDY), study_inputs.Folders(STUDY, data)
    profiles, meters = study.profiles, study.meters["smart"].groups()
    load, pv = (
        study_inputs.read_profile(name, folders, 0) for name in (profiles.load, profiles.pv)
    )
    for case in study_inputs.find_cases(study, folders):
        scenario = Scenario(case.name, case.read(study), study, load, pv)
        loaded = scenario.network.with_powers(scenario.powers(profiles.steps[0]))
        estimator = dsse.Estimator(
            scenario.network, formulation="lindist3flow", criterion="rwlav", reference="balanced"
        )
        runs = (dsse.simulate(loaded, meters, seed=seed) for seed in range(8))
        yield [
            voltage_scores(estimator.solve(run.readings).voltages, run.truth)["err_max"]
            for run in runs
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsse.DsseWarning)
    medians = np.median(list(largest_errors(data_folder(__doc__))), axis=0)
    table([{"seed": seed, "median error": median} for seed, median in enumerate(medians)])
