import datetime
import re

import openpyxl
import pytest

import jaxpinch as jp

PILLARS = [["x", "y", "radius"], [7.5, 10, 1.125], [22, 4, 0.5]]
CLEAN = jp.Cylinders([[7.5, 10], [22, 4]], [1.125, 0.5])


@pytest.fixture
def saved(tmp_path):
    def save(change=lambda book: None, **sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        change(book)
        book.save(tmp_path / "plan.xlsx")
        return tmp_path / "plan.xlsx"

    return save


@pytest.mark.parametrize(
    "rows",
    [
        PILLARS,
        [
            ["Hall 3"],
            [],
            [None, " Radius [cm]", "X (m)", "y"],
            ["a", 112.5, "7,5", 10],
            [],
            ["b", "50", 22.0, 4, "note"],
        ],
    ],
)
def test_a_sheet_reads_like_the_clean_table(rows, saved):
    assert jp.load_obstacles(saved(Notes=[["Measured in May"]], Hall=rows)) == CLEAN


def test_merged_cells_shown_units_and_a_far_cell_with_a_style(saved):
    def change(book):
        book["Hall"].merge_cells("D2:D3")
        book["Hall"]["C2"].number_format = '0 "mm"'
        book["Hall"]["XFD20000"].number_format = "0.0"

    rows = [["x", "y", "radius", "height"], [7.5, 10, 1125, 2], [22, 4, 0.5]]
    assert jp.load_obstacles(saved(change, Hall=rows)) == CLEAN.replace(heights=2)


def test_one_workbook_holds_obstacles_and_users_and_rival_sheets_must_be_named(saved):
    path = saved(Users=[["drop", "x", "y"], [1, 1, 2], [2, 3, 4]], Hall=PILLARS)
    assert jp.load_obstacles(path) == CLEAN and jp.load_drops(path).users.tolist() == [[[1, 2]], [[3, 4]]]
    path = saved(East=PILLARS[:2], West=PILLARS)
    with pytest.raises(jp.InputError, match="'East', 'West'; name one as sheet"):
        jp.load_obstacles(path)
    assert len(jp.load_scenario({"obstacles": {"path": path, "sheet": "west"}}).obstacles) == 2
    with pytest.raises(jp.InputError, match="layers and units are for DXF"):
        jp.load_obstacles(path, ["West"])


@pytest.mark.parametrize("cell", ["=1+1", datetime.date(2026, 5, 1), "#REF!", True, "1,250"])
def test_a_cell_that_is_no_plain_number_is_named(cell, saved):
    with pytest.raises(jp.InputError, match=re.escape("plan.xlsx, sheet 'Hall', row 2: height = ")):
        jp.load_obstacles(saved(Hall=[["x", "y", "radius", "height"], [1, 1, 1.5, cell]]))


def test_rows_with_one_label_make_a_polygon_or_a_wall(saved):
    rows = [["polygon", "x", "y", "height"], ["a", 0, 0, 2], ["a", 4, 0], ["A", 0, 3, 2], ["w", 9, 1], ["w", 9, 5]]
    expected = jp.Polygons([[[0, 0], [4, 0], [0, 3]]], heights=2), jp.Walls([[9, 1]], [[9, 5]])
    assert jp.load_obstacles(saved(Hall=rows)) == expected
    with pytest.raises(jp.InputError, match="row 7: polygon 'a' has another height"):
        jp.load_obstacles(saved(Hall=[*rows, ["a", 1, 1, 3]]))


def test_a_sheet_past_the_limit_is_refused_before_it_is_parsed_and_only_if_it_is_read(saved, monkeypatch):
    path = saved(Hall=PILLARS, Log=[[1, 2]] * 300)
    monkeypatch.setattr("jaxpinch.files.limits.MAX_CSV_ROWS", 100)
    assert jp.load_obstacles(path, sheet="Hall") == CLEAN
    monkeypatch.delattr("openpyxl.reader.excel.ExcelReader.read")
    with pytest.raises(jp.InputError, match="limit of 100 rows"):
        jp.load_obstacles(path)
