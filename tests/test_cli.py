import re
import shutil

import pytest

import seesjax as sj
from seesjax.cli import main
from seesjax.models.replications import entry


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
    text = capsys.readouterr().out
    assert "WARNING" not in text
    *estimates, error = row(text, "entry_cost")
    assert estimates == pytest.approx([8.8555] * 4 + [8.8615] * 2, abs=2e-4) and error == 0.1258


def test_other_data_are_not_passed_off_as_the_published_ones(data_dir, tmp_path, capsys):
    shutil.copy(data_dir / "clubstores" / "ptrans.txt", tmp_path)
    stores, _ = sj.datasets.read_clubstores(data_dir / "clubstores")
    stores.loc[0, "active1"] ^= 1
    stores.to_csv(tmp_path / "clubstores.csv")
    assert main(["replicate", "clubstores", "--data", str(tmp_path)]) == 0
    assert "not the data of the published table" in capsys.readouterr().out


def test_jias_file_is_known_in_any_order_but_its_rounded_copy_is_not(data_dir, tmp_path):
    counties = sj.datasets.read_jia(data_dir / "jia2008" / "XMat.out")
    counties[::-1].astype("float32").to_csv(tmp_path / "reversed.csv")
    assert entry._counties(tmp_path / "reversed.csv")[1] == "Jia's counties"
    assert "jiadata2R" in entry._counties(data_dir / "jia2008" / "jiadata2R.csv")[1]


def test_a_missing_file_is_one_line(tmp_path, capsys):
    assert main(["replicate", "entry", "--data", str(tmp_path / "XMat.out")]) == 1
    assert re.fullmatch(r"seesjax: .*XMat.out.*\n", capsys.readouterr().err)


def test_a_table_that_needs_data_asks_for_it(capsys):
    with pytest.raises(SystemExit):
        main(["replicate", "bus"])
    assert "--data" in capsys.readouterr().err
