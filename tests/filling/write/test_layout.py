"""With --keep-layout, every cell that was no gap comes back as it was."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scenes import IMAGE, quick_fill

DAYS = pd.date_range("2023-03-01", periods=40, name="date")
TRUTH = (10 + np.sin(np.arange(40) / 4)).round(2)
GAPS = np.isin(np.arange(40), [7, 8, 30])
REMARKS = ["", "'=1+1", "rinsed, then read", 'a "new"\ncable', "café", "NA", "@home"]


@pytest.mark.parametrize("seed", range(8))
def test_a_text_file_changes_only_in_its_gaps(seed, tmp_path):
    rng = np.random.default_rng(seed)
    delimiter, mark = [",.", ";,", "\t."][seed % 3]
    cells = np.where(
        GAPS, ["", "NA", "-9999"][seed % 3], [f"{v:.2f}".replace(".", mark) for v in TRUTH]
    )
    table = pd.DataFrame(
        {"remark": rng.choice(REMARKS, 40), "date": DAYS.strftime("%d.%m.%Y"), "v": cells}
    )
    order = rng.permutation(40)
    how = {
        "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_ALL][seed % 2],
        "lineterminator": ["\n", "\r\n"][seed // 4],
    }
    text = "# Read by the pond\n" + table.iloc[order].to_csv(sep=delimiter, index=False, **how)
    encoding = ["utf-8", "utf-8-sig", "utf-16", "cp1252"][seed % 4]
    (tmp_path / "in.csv").write_bytes(text.encode(encoding))
    quick_fill(tmp_path / "in.csv", output=tmp_path / "out.csv", keep_layout=True)
    written = (tmp_path / "out.csv").read_bytes().decode(encoding)
    changed = [a != b for a, b in zip(text.split("\n"), written.split("\n"), strict=True)]
    assert sum(changed) == GAPS.sum()
    back = pd.read_csv(
        io.StringIO(written), sep=delimiter, decimal=mark, skiprows=1, keep_default_na=False
    )
    assert back.remark.tolist() == table.remark[order].tolist()
    np.testing.assert_allclose(back.v, TRUTH[order], atol=0.05)


def test_a_workbook_keeps_its_other_cells_and_a_frame_its_text(tmp_path):
    table = pd.DataFrame({"v": np.where(GAPS, np.nan, TRUTH), "remark": "-dry"}, DAYS)
    table.to_excel(tmp_path / "in.xlsx", startrow=2, startcol=1)
    quick_fill(tmp_path / "in.xlsx", output=tmp_path / "out.xlsx", keep_layout=True)
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    np.testing.assert_allclose([cell.value for cell in sheet["C"][3:]], TRUTH, atol=0.05)
    assert sheet["D4"].value == "-dry"
    quick_fill(table, output=tmp_path / "out.csv", keep_layout=True)
    back = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(back.v, TRUTH, atol=0.05)
    assert (back.remark == "'-dry").all()


def test_a_matrix_comes_back_and_a_grid_is_refused(tmp_path):
    IMAGE.to_pandas().to_csv(tmp_path / "in.csv")
    result = quick_fill(tmp_path / "in.csv", output=tmp_path / "out.csv", keep_layout=True)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv", index_col=0), result.data, atol=1e-5
    )
    with pytest.raises(ValueError, match="one table"):
        quick_fill(IMAGE, output=tmp_path / "grid.csv", keep_layout=True)
