"""Samples on disk."""

from dataclasses import replace

import netCDF4
import pytest
import torch

import torchlda as lda


def samples(*batch, evidence=True):
    values, each = torch.randn(3, 50, *batch, 2), torch.rand(3, *batch)
    return lda.Samples(
        values, values.sum(-1), each, ["y1", "u0"], 1234, each.double() if evidence else None
    )


@pytest.mark.parametrize("saved", [samples(), samples(4, 1, evidence=False)])
def test_samples_come_back_whole(saved, tmp_path):
    lda.save_samples(saved, tmp_path / "s.nc")
    for name, value in vars(lda.open_samples(tmp_path / "s.nc")).items():
        assert (
            value.equal(getattr(saved, name))
            if isinstance(value, torch.Tensor)
            else value == getattr(saved, name)
        )


def test_arviz_opens_them(tmp_path):
    arviz, saved = pytest.importorskip("arviz"), samples()
    lda.save_samples(saved, tmp_path / "s.nc")
    opened = arviz.from_netcdf(tmp_path / "s.nc")
    assert float(arviz.rhat(opened)["u0"]) == pytest.approx(float(saved.r_hat[1]))
    assert opened.sample_stats.lp.shape == (3, 50)


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "s.nc"
    with pytest.raises(lda.InputError, match="No such file"):
        lda.open_samples(path)
    with pytest.raises(lda.InputError, match="called 'draw'"):
        lda.save_samples(replace(samples(), names=["a", "draw"]), path)
    lda.save_samples(samples(), path)
    with netCDF4.Dataset(path, "a") as file:
        file["posterior"].torchlda_format_version = 2
    with pytest.raises(lda.InputError, match="from a newer torchlda"):
        lda.open_samples(path)
    netCDF4.Dataset(path, "w").close()
    with pytest.raises(lda.InputError, match="not a file of samples"):
        lda.open_samples(path)
    path.write_text("junk")
    with pytest.raises(lda.InputError, match="Cannot read"):
        lda.open_samples(path)
