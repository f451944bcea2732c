import numpy as np
import pandas as pd
import pytest

from seesjax import DataError
from seesjax.datasets import read_clubstores

PANEL = """market,year,active1,active2,active3,lactive1,lactive2,lactive3,pop
1,2001,1,0,0,0,0,0,1
1,2002,1,0,1,1,0,0,2
"""
COUNTS = "\t1\t2\t\n1\t  30\t  10\t\n2\t   1\t   4\t\n"


def read(folder, panel=PANEL, counts=COUNTS):
    (folder / "ClubStores.csv").write_text(panel)
    (folder / "ptrans.txt").write_text(counts)
    return read_clubstores(folder)


@pytest.mark.parametrize(
    "counts",
    [
        COUNTS,
        "1 2\n30 10\n1 4",
        ",0,1\n0,30,10\n1,1,4",
        '"V1" "V2"\n"1" 30 10\n"2" 1 4',
        "30 10\n1 4",
        "Size transitions\nfrom;1;2\n1,0;30;10\n2,0;1;4",
        "1,30,10\n2,1,4",
    ],
)
def test_counts_are_normalised_with_or_without_labels(counts, tmp_path):
    panel, transition = read(tmp_path, counts=counts)
    pd.testing.assert_frame_equal(panel, pd.read_csv(tmp_path / "ClubStores.csv"))
    np.testing.assert_allclose(transition, [[0.75, 0.25], [0.2, 0.8]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": "30 10 5\n1 4 5"}, "square table"),
        ({"counts": "30 10\n0 0"}, "line 2: the counts are all zero"),
        ({"counts": "30 -10\n1 4"}, "line 1: .* whole numbers from 0"),
        ({"counts": "1,250\t10\n1\t4"}, "no thousands separator"),
        ({"counts": "30 10\n1 NA"}, "line 2: .* a count on every line"),
        ({"panel": PANEL.replace("0,2\n", "0,3\n")}, "line 3: column 'pop' .* 1 to 2"),
        ({"panel": PANEL.partition("\n")[2]}, "needs a header above line 1"),
    ],
)
def test_damaged_files_name_the_cause(change, message, tmp_path):
    with pytest.raises(DataError, match=message):
        read(tmp_path, **change)


def test_the_real_files(data_dir):
    folder = data_dir / "clubstores"
    panel, transition = read_clubstores(folder)
    pd.testing.assert_frame_equal(panel, pd.read_csv(folder / "clubstores.csv"))
    counts = np.loadtxt(folder / "ptrans.txt", skiprows=1)[:, 1:]
    np.testing.assert_allclose(transition, counts / counts.sum(axis=1, keepdims=True))
