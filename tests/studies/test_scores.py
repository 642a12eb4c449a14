import math
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from support.estimates import walk_estimate
from symobs import InputError, score

GOLDEN = (1 + math.sqrt(5)) / 2


def test_an_exact_filter_meets_the_closed_forms():
    scores = score(walk_estimate(20_000))
    sensor, reference = scores.sensors["y"], scores.references["x"]
    # The steady Riccati equation gives the variances; two noises and a step give the naive one.
    assert sensor.rmse == pytest.approx(GOLDEN, rel=0.02)
    assert sensor.last_value_rmse == pytest.approx(math.sqrt(3), rel=0.02)
    assert reference.rmse == pytest.approx(GOLDEN**-0.5, rel=0.02)
    assert reference.last_value_rmse == pytest.approx(1, rel=0.02)
    assert (sensor.coverage, reference.coverage) == pytest.approx((0.95, 0.95), abs=0.01)
    assert (sensor.bands, sensor.white, reference.loses_to) == ("consistent", True, ())


def test_false_alarms_are_rare():
    found = [score(walk_estimate(40, seed=seed)).sensors["y"] for seed in range(200)]
    assert sum(s.bands != "consistent" or not s.white for s in found) <= 10


@pytest.mark.parametrize(("claimed", "bands"), [(0.5, "too narrow"), (2, "too wide")])
def test_wrong_noise_levels_are_found(claimed, bands):
    sensor = score(walk_estimate(claimed=claimed)).sensors["y"]
    assert sensor.bands == bands and sensor.size == pytest.approx(1 / claimed, rel=0.1)


def test_a_sluggish_filter_is_not_white_and_loses_to_the_last_value():
    scores = score(walk_estimate(process=0.001))
    assert scores.sensors["y"].white is False
    assert scores.sensors["y"].rmse > scores.sensors["y"].last_value_rmse
    assert "last value" in scores.references["x"].loses_to


def test_a_period_takes_its_baseline_from_before_a_gap():
    measured = np.array([1, 2, np.nan, 6, 9.0])
    estimate = walk_estimate(5, outputs={"y": measured}, origin=datetime(2024, 1, 1))
    sensor = score(estimate, since="2024-01-03").sensors["y"]
    assert sensor.samples == 2 and sensor.last_value_rmse == pytest.approx(math.sqrt(12.5))
    assert sensor.bands is None and sensor.white is None
    with pytest.raises(InputError, match="end at 2024-01-05"):
        score(estimate, since="2025-01-01")


def test_gated_outliers_count_in_the_error_but_not_in_the_size():
    estimate = walk_estimate()
    estimate.data.outputs["y"][100] += 200
    sensor = score(replace(estimate, rejected={"y": 1.0 * (estimate.time == 100)})).sensors["y"]
    assert sensor.rejected == 1 and sensor.rmse > 9 and sensor.bands == "consistent"


def test_a_method_without_bands_gets_errors_alone():
    scores = score(replace(walk_estimate(), sd={}, predicted_sd={}))
    assert scores.sensors["y"].bands is None and math.isnan(scores.references["x"].coverage)
    assert "same as last time" in str(scores)
