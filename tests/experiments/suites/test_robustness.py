"""A dozen of the nights that are drawn at random, and how the suite sums them up."""

import numpy as np
import pandas as pd
import pytest

from corrcal_experiments.suites import robustness
from corrcal_experiments.suites.robustness_trials import LABELS, SMOOTH, compute, tasks
from corrcal_validation.metrics.verdict import LIMITS, shortfalls

PARAMETERS = robustness.SUITE.scales["quick"] | {"seed": 0, "hera_cal": True}


@pytest.mark.slow
@pytest.mark.hera
@pytest.mark.usefixtures("quiet_libraries")
@pytest.mark.parametrize("night", range(12))
def test_a_random_night_is_right(night):
    task = tasks(PARAMETERS)[f"{night}-{SMOOTH}"]
    row = compute((task, task.shared.make()))["trials"].iloc[0]
    assert not row.error and not shortfalls(row) and row.converged
    assert row[["leakage_near", "leakage_far", "flux_scale_error"]].notna().all()


def test_a_failure_counts_as_the_worst_night_and_the_peer_gets_its_best_setting():
    sound = dict.fromkeys(LIMITS, 1e-9) | {"layout": "hex:19", "snr": 200, "band_edges": False, "converged": True}
    sound |= {"error": "", "right": True, "terms": 24, "scale_mhz": 20, "edges_mhz": 0}
    failed = {"error": "ValueError", "right": False, "leakage_near": np.nan, "leakage_far": np.nan}
    ours = [sound | {"method": LABELS[SMOOTH], "night": night} | (failed if night else {}) for night in (0, 1)]
    peers = [
        sound | {"method": "hera_cal", "night": night, "terms": terms, "right": terms == 48 or not night}
        for night in (0, 1)
        for terms in (24, 48)
    ]
    tables = robustness.summarise({"trials": pd.DataFrame(ours + peers)}, PARAMETERS)
    assert tables["programs"].n_right.tolist() == [1, 2]
    assert tables["programs"].leakage_near_worst_tenth.tolist() == [np.inf, 1e-9]
    assert set(tables["nights"].query("method == 'hera_cal'").terms) == {48}
