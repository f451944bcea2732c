"""A study keeps within the memory that it was given, and its launches do not grow with trouble."""

import pytest

import seesjax as sj
from seesjax.kinds import memory
from seesjax.studies import runner


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [
        ("0::/slurm/job/step", "slurm/job", "memory.max"),
        ("4:memory:/job", "memory/job", "memory.limit_in_bytes"),
    ],
)
def test_a_cgroup_limits_memory(membership, folder, name, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"3:cpu:/other\n{membership}\n")
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / name).write_text("123456789\n")
    (tmp_path / folder / "step" / name).write_text("max\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.device_bytes() == 123456789


def test_replications_that_need_the_same_remedy_run_together(monkeypatch):
    sizes, usual = [], runner._Program.run

    def noted(program, numbers, *rest):
        sizes.append(len(numbers))
        return usual(program, numbers, *rest)

    monkeypatch.setattr(runner._Program, "run", noted)
    # So many rows show the error of the first sieve.
    model, truth = sj.models.Monopoly(), {"theta": 1.0}
    covariates = {"x": [0.001, 0.01, 0.1, 0.5, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000]}
    study = sj.monte_carlo(
        model,
        truth,
        n=500,
        estimators=sj.SEES(),
        replications=16,
        chunk_size=16,
        covariates=covariates,
    )
    assert (study.estimates.escalations > 0).sum() > 8
    assert sizes[1] > 8 and len(sizes) <= 5
