import re

import pytest

from seesjax.cli import main


def row(text, label):
    """The numbers on the first line that starts with `label`."""
    line = re.search(rf"^{label}\s(.*)", text, re.M).group(1)
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line)]


def test_the_demo_prints_both_tables(capsys):
    assert main(["demo"]) == 0
    text = capsys.readouterr().out
    assert "Monte Carlo study of Monopoly" in text and "simulated counties" in text
    sees, exact = row(text, "delta")
    assert sees == pytest.approx(exact, abs=0.01)


def test_club_stores_stand_beside_the_published_estimates(data_dir, capsys):
    assert main(["replicate", "clubstores", "--data", str(data_dir / "clubstores")]) == 0
    *estimates, error = row(capsys.readouterr().out, "entry_cost")
    assert estimates == pytest.approx([8.8555] * 4 + [8.8615] * 2, abs=2e-4) and error == 0.1258


def test_a_missing_file_is_one_line(tmp_path, capsys):
    assert main(["replicate", "entry", "--data", str(tmp_path / "XMat.out")]) == 1
    assert re.fullmatch(r"seesjax: .*XMat.out.*\n", capsys.readouterr().err)


def test_a_table_that_needs_data_asks_for_it(capsys):
    with pytest.raises(SystemExit):
        main(["replicate", "bus"])
    assert "--data" in capsys.readouterr().err
