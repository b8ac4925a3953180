from dataclasses import replace

import numpy as np

import torchlda as lda
from torchlda.stored.lookup import interpolate_map

QUICK = lda.MapSettings(variance_points=500, fit_iterations=100, resolution=4)


def test_half_a_day_of_the_st_lawrence_is_mapped_better_than_by_inverse_distance(
    shared_data, monkeypatch
):
    monkeypatch.setattr("torchlda.products.gaussian_process.ITERATIONS", 1)  # It is not compared.
    monkeypatch.setattr("torchlda.kriging.posterior.CHECKS", 4)
    tracks = lda.read_tracks(shared_data / "drifters" / "trex2020.csv")
    fixes = tracks.fixes[tracks.fixes.time.between("2020-09-12", "2020-09-12 12:00")]
    made = []

    def mapper(kept):
        made.append(lda.map_currents(kept, settings=QUICK))
        return made[0]

    result = lda.validate(replace(tracks, fixes=fixes), mapper)
    assert result.error["torchlda"] < 0.9 * result.error["inverse_distance"]
    assert 0.85 <= result.cover90 <= 0.97

    # The slopes are known far better among the drifters than in the emptiest part of the map.
    currents = made[0]
    for name in "vorticity_std", "divergence_std":
        assert np.nanmedian(interpolate_map(currents, fixes, [name])) < 0.7 * currents[name].max()
