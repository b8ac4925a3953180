"""A survey keeps its drifters' ids and fixes, in a file too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchlda as lda
from tests.oceans import PRIOR

SPEEDS = {"zeta": 0.1, "007": 0.2, "älg": 0.3}  # eastward, in m/s


def test_a_drifter_is_found_by_its_id_before_and_after_saving(tmp_path):
    seconds = 3600.0 * np.arange(5)
    tables = [
        pd.DataFrame({"x": speed * seconds, "y": 1e3 * number, "id": name}).assign(
            time=pd.Timestamp("2024-05-01 00:00:00.25") + pd.to_timedelta(seconds, "s"),
            drifter_type="CODE" if number else "SVP",
        )[number:]
        for number, (name, speed) in enumerate(SPEEDS.items())
    ]
    tracks = lda.read_tracks(pd.concat(tables), units={"x": "m", "y": "m"})
    analysis = lda.assimilate(tracks, prior=PRIOR)
    analysis.save(tmp_path / "analysis.nc")
    loaded = lda.load_analysis(tmp_path / "analysis.nc")

    pd.testing.assert_frame_equal(loaded.survey.tracks[0].fixes, tracks.fixes)
    for survey in analysis.survey, loaded.survey:
        for number, (name, speed) in enumerate(SPEEDS.items()):
            drifter = survey.drifter(name)
            own = survey.observations[survey.observations.platform == drifter.platform]
            assert_allclose(own.velocity[:, 0], speed, rtol=1e-3)
            assert_allclose(drifter.events[:, 0].diff(), 3600 * speed, rtol=1e-3)
            assert len(drifter.fixes) == 5 - number
            assert drifter.kind.name == ("CODE" if number else "SVP")
        with pytest.raises(lda.InputError, match="no drifter 'zeda'"):
            survey.drifter("zeda")
