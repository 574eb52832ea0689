import csv

import pytest

from streamci.study.figures import Figure
from streamci.study.report import Panel, Plot, Table, write_csv


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+A1", "-", "@SUM(A1)", "\tA1", "\r=1", " =1"])
def test_no_cell_or_heading_is_a_formula(text, tmp_path):
    write_csv(Table("table", "", [{text: text}]), tmp_path)
    assert cells(tmp_path / "table.csv") == [[f"'{text}"], [f"'{text}"]]
    write_csv(Plot("plot", [Panel(text, text, [1], {text: [2]})]), tmp_path)
    assert cells(tmp_path / "plot-curves.csv")[1] == [f"'{text}"] * 3 + ["1", "2"]


def test_negative_numbers_stay_numbers(tmp_path):
    write_csv(Table("table", "", [{"a": Figure(-1.5e-7, 0.5), "b": "-0.330", "c": -2}]), tmp_path)
    assert cells(tmp_path / "table.csv")[1] == ["-1.5e-07", "0.5", "-0.330", "-2"]
