import gzip

import numpy as np
import pandas as pd
import pytest

from seesjax import DataError
from seesjax.datasets import read_jia

HEADER = "county,pop,spc,urban,midwest,dbenton,southern,kmart,walmart,nsmall,kmart_outside,"
HEADER += "walmart_outside"
ROWS = [
    [11, 2.125, 7.5, 0.25, 0, 6.75, 1, 0, 1, 2, 0.5, 0.125],
    [12, 3.5, 8.25, 0.0, 1, 5.5, 0, 1, 1, 0, 0.25, 0.75],
    [15, 1.75, 9.0, 0.5, 0, 7.125, 0, 0, 0, 4, 0.0, 0.5],
]
EXPECTED = pd.DataFrame(ROWS, columns=HEADER.split(","))
CSV = EXPECTED.to_csv(index=False, lineterminator="\n")
HEADERLESS = "".join("".join(f"  {v:.7e}\t" for v in [*row, 1, 2, 3]) + "\r\n" for row in ROWS)
NUMBERED = [f"v{j}" for j in range(1, 13)]
OTHER_NAMES = {"pop": "population", "nsmall": "smallstores", "walmart": "WalMart"}
OTHER_NAMES |= {"kmart_outside": "dKmart", "walmart_outside": "dWMart"}

SAVED = {
    "plain": CSV,
    "headerless": HEADERLESS,
    "headerless with spaces and a title": "Counties in 1997\n" + HEADERLESS.replace("\t", ""),
    "headerless with decimal commas": HEADERLESS.replace("\t", "").replace(".", ","),
    "other names": EXPECTED.rename(columns=OTHER_NAMES).assign(X1=1).to_csv(float_format="%.3f"),
    "reordered": EXPECTED.iloc[:, ::-1].assign(name="Doña Ana, NM").to_csv().encode("cp1252"),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "semicolons": "sep=;\n" + EXPECTED.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": EXPECTED.to_csv(index=False, decimal=","),
    "headings as words": CSV.upper().replace("_", " ").replace(",", ", "),
    "blank rows": "\n" + CSV.replace("\n", "\n,,,\n \n"),
    "title": "Table 1, 1997,,,\n" + CSV,
    "comments": "# " + CSV + "# the end\n",
    "code fence": f"```\n{CSV}```\n",
    "old line ends": CSV.replace("\n", ",\r") + "\x1a",
    "full-width digits": CSV.replace("7.5", "７．５"),
    "R's row names": EXPECTED.set_axis(["1", "5", "9"]).to_csv(
        sep=" ", index_label=False, quoting=2
    ),
    "R's row names and V1": pd.DataFrame(ROWS, columns=NUMBERED)
    .to_csv(sep=" ", index_label=False)
    .upper(),
    "Stata's v1": pd.DataFrame(ROWS, columns=NUMBERED).to_csv(index=False),
    "pandas's 0, 1": pd.DataFrame(ROWS).to_csv(index=False),
    "pandas's 0, 1 and index": pd.DataFrame(ROWS).to_csv(),
    "pandas's 0, 1 and index with spaces": pd.DataFrame(ROWS).to_csv(sep=" "),
    "booleans": EXPECTED.astype({"kmart": bool}).to_csv(),
}

DAMAGED = {
    "line 3: 'eight' in column 'spc'": CSV.replace("8.25", "eight"),
    "line 3: '8,250' .* one decimal mark": CSV.replace("8.25", '"8,250"'),
    "line 3: expected 12 cells, found 13": CSV.replace("8.25", "8,25"),
    "line 4: expected 12 cells, found 10": CSV[:-9],
    "line 5: expected 12 cells.*'Source: me'": CSV + "Source: me\n",
    "line 2: column 'walmart' must hold 0 or 1": EXPECTED.assign(walmart=2).to_csv(),
    r"line 1: the header lacks \['urban'\]": CSV.replace("urban", "rural"),
    r"the header repeats \['pop'\]": CSV.replace("county", "Population"),
    "not Jia's data": "a,b,c,d,e,f,g,h,i,j,k,l\n" + CSV.partition("\n")[2],
    "It has 2 columns": "1,2\n3,4\n",
    "no rows": HEADER,
    "no rows of numbers": "",
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "Excel": b"PK\x03\x04",
    "web page": "<!DOCTYPE html><p>1,2</p>",
    "not a text file": bytes(range(256)),
}


def save(folder, content):
    path = folder / "counties.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("how", SAVED)
def test_files_are_read_as_people_save_them(how, tmp_path):
    pd.testing.assert_frame_equal(read_jia(save(tmp_path, SAVED[how])), EXPECTED)


@pytest.mark.parametrize("message", DAMAGED)
def test_damaged_files_name_the_cause(message, tmp_path):
    with pytest.raises(DataError, match=message):
        read_jia(save(tmp_path, DAMAGED[message]))


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "."])
def test_a_missing_cell_is_nan_in_its_own_column(mark, tmp_path):
    frame = read_jia(save(tmp_path, CSV.replace("8.25", mark)))
    pd.testing.assert_frame_equal(frame, EXPECTED.assign(spc=[7.5, np.nan, 9.0]))


def test_paths(tmp_path):
    save(tmp_path, CSV)
    assert len(read_jia(str(tmp_path / "COUNTIES.CSV"))) == 3
    with pytest.raises(DataError, match="no file or folder"):
        read_jia(tmp_path / "absent" / "counties.csv")
    with pytest.raises(DataError, match="Cannot read"):
        read_jia(tmp_path)


@pytest.mark.parametrize(
    ("name", "rounding"), [("jia1997.csv", 1e-12), ("XMat.out", 1e-12), ("jiadata2R.csv", 0.00501)]
)
def test_the_real_layouts_agree(name, rounding, data_dir):
    expected = pd.read_csv(data_dir / "jia2008" / "jia1997.csv")
    frame = read_jia(data_dir / "jia2008" / name)
    pd.testing.assert_frame_equal(frame, expected, rtol=0, atol=rounding)
