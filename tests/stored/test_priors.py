"""A prior's file, as torchlda writes it and as a person might."""

import pytest
from torch.testing import assert_close

import torchlda as lda
from tests.oceans import KERNEL, PRIOR, SLIP, scattered

LEAST = """\
format_version: 1
eddies:
- {length_km: 5, std: 0.2, memory_hours: 24}
slip: {noise_std: 1e-2}
"""


def test_a_prior_comes_back_from_its_file(tmp_path):
    lda.save_prior(PRIOR, tmp_path / "prior.yaml")
    found, probes = lda.load_prior(tmp_path / "prior.yaml"), scattered(20, 0, 9)
    assert_close(
        found.current.matrix(probes, probes), KERNEL.matrix(probes, probes), rtol=1e-3, atol=1e-8
    )
    assert_close(found.slip.tensors(), SLIP.tensors())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_person_can_write_one_in_a_few_lines(encoding, tmp_path):
    (tmp_path / "prior.yaml").write_text(LEAST, encoding=encoding, newline="\r\n")
    prior = lda.load_prior(tmp_path / "prior.yaml")
    u, v, divergence, vorticity = prior.current.variance(scattered(1, 0, 1))[0].diagonal().tolist()
    assert (u, v, divergence * 5e3**2, vorticity * 5e3**2) == pytest.approx(
        (0.04, 0.04, 0, 8 * 0.04)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a prior"),
        (LEAST + "eddies: []", "eddies is given twice"),
        (LEAST.replace("format_version: 1", ""), "needs the line format_version: 1"),
        (LEAST.replace("1e-2", "1e200"), "noise_std must be a positive number"),
        (LEAST.replace("1e-2", "2024-13-01"), "not YAML"),
        ("time,lon,lat\n1,2,3", "not a prior"),
        ("slip: [", "not YAML"),
        (LEAST.replace("version: 1", "version: 99"), "newer torchlda"),
        (LEAST.replace("0.2", "-1"), "in eddies, std must be a positive number .*, but is -1"),
        (LEAST.replace("0.2", "fast"), "but is 'fast'"),
        (LEAST.replace("length_km", "length"), "no key 'length'"),
        (
            LEAST.replace(", memory_hours: 24", ""),
            "memory_hours must be a positive number .*, but is missing",
        ),
        (LEAST.replace("eddies", "edies"), "no section 'edies'"),
        (LEAST.replace("- {", "  {"), "must be a list"),
        ("format_version: 1\nslip: {noise_std: 1}", "at least one part"),
    ],
)
def test_a_faulty_prior_is_refused_with_its_cause(text, message, tmp_path):
    (tmp_path / "prior.yaml").write_text(text)
    with pytest.raises(lda.InputError, match=f"prior.yaml.*{message}"):
        lda.load_prior(tmp_path / "prior.yaml")
