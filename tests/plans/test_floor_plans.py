import re

import numpy as np
import pytest

import jaxpinch as jp

CLEAN = jp.Cylinders([[7.5, 10], [22.125, 4]], [1.15, 0.5])
PLAIN = "x,y,radius\n7.5,10,1.15\n22.125,4,0.5\n"
SPELLINGS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "legacy code page": "Größe;x;y;radius\rgroß;7,5;10;1,15\rklein;22,125;4;0,5".encode("cp1252"),
    "separator line": b"sep=;\nx;y;radius\n7,5;10;1,15\n22,125;4;0,5\n",
    "quoted decimal commas": b'x,y,radius\n"7,5",10,"1,15"\n"22,125",4,"0,5"\n',
    "units, case and order": b"radius [cm], Y (M) ,X_mm\n115,10,7500\n50,4,22125\n",
    "title, notes, gaps": b"Hall 3, east\n\nid,x,y,radius,note\n,,\n#1,7.5,10,1.15,a\n\n# moved\n#2,22.125,4,0.5\n,,",
    "a row of units": b"x,y,radius,note\nmm,(m),[cm],-\n7500,10,115\n22125,4,50\n",
    "units twice, two pages": b"x (m);y;radius\nm;;in cm\n7,5;10;115\nx (m);y;radius\nm;;in cm\n22,125;4;50\n",
    "totals": b"name,x,y,radius\na,7.5,10,1.15\nb,22.125,4,0.5\nTotal:,29.625,14,1.65\nMean,,,0.825\n",
    "units in cells": b"x,y,diameter\n7.5 m,1e1,230cm\n22.125,+4,1\n",
}
FAULTS = {
    "line 3: y = 'ten' is not a number": "x,y,radius\n1,1,1\n1,ten,1",
    "line 2: radius = 'nan' is not a number": "x,y,radius\n1,1,nan",
    "line 2: radius: input should be greater than or equal to 0": "x,y,radius\n1,1,-1",
    "line 2: y is missing": "x,y,radius\n1,,1",
    "line 2: give either a radius": "x,y\n1,1",
    "line 2: 5 cells under a header of 3": "x,y,radius\n7,5,10,1,15",
    "line 2: x = '1,250' could mean 1.250 or 1250": "x\ty\tradius\n1,250\t3\t1",
    "line 2: x = '1.250' could mean": "x;y;radius\n1.250;3;1",
    "line 1: unknown unit 'px'": "x (px),y,radius\n1,1,1",
    "line 2: x = '1cm' is in cm, but the header says m": "x (m),y,radius\n1cm,1,1",
    "line 1: both 'x' and 'X [cm]' give x": "x,y,radius,X [cm]\n1,1,1,100",
    "line 2: x is in cm, but the header says m": "x (m),y,radius\ncm,m,m\n1,1,1",
    "line 2: unknown unit 'px' in 'y'": "x,y,radius\nm,px,m\n1,1,1",
    "line 2: x = 'm' is not a number": "x,y,radius\nm,1,1",
    "line 3: this looks like a row of totals": "id,x,y,radius\n1,1,1,1\nSubtotal,1,1,1\n2,5,5,1",
    "line 4: x and y are the sums of the rows above": "x,y,radius\n1,2,1\n5,7,1\n6,9,2",
    "no header row with columns x and y": "1,2,3",
    "is a workbook": "PK\x03\x04",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_files_result(spelling, tmp_path):
    (tmp_path / "room.csv").write_bytes(SPELLINGS[spelling])
    assert jp.load_obstacles(tmp_path / "room.csv") == CLEAN


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_with_its_file_and_line(message, tmp_path):
    (tmp_path / "room.csv").write_text(FAULTS[message])
    with pytest.raises(jp.InputError, match=r"room\.csv.*" + re.escape(message)):
        jp.load_obstacles(tmp_path / "room.csv")


def test_pillars_and_boxes_mix_in_one_file(tmp_path):
    (tmp_path / "room.csv").write_text(
        "x,y,radius,length,width,angle (°),height,loss (dB)\n1,2,3\n4,5,,6,7,30,2,9\n8,9,,1,1"
    )
    cylinders, boxes = jp.load_obstacles(tmp_path / "room.csv")
    assert cylinders == jp.Cylinders([[1, 2]], [3])
    assert boxes.replace(heights=None) == jp.Boxes([[4, 5], [8, 9]], [[6, 7], [1, 1]], [30, 0], loss_db=[9, np.inf])
    assert boxes.heights[0] == 2 and boxes.heights[1] > 1000


@pytest.mark.parametrize(
    "title, cell, plain",
    [
        ("H (cm)", "75", "height"),
        ("Rack height in m", "0.75", "height"),
        ("Orientation (deg)", "0.75", "angle"),
        ("rotation_angle", "0.75", "angle"),
        ("Attenuation [dB]", "0.75", "loss"),
    ],
)
def test_a_column_is_read_under_its_other_names(title, cell, plain, tmp_path):
    (tmp_path / "a.csv").write_text(f"x,y,L,W,weight (kg),{title}\n1,2,3,4,5,{cell}")
    (tmp_path / "b.csv").write_text(f"x,y,length,width,{plain}\n1,2,3,4,0.75")
    assert jp.load_obstacles(tmp_path / "a.csv") == jp.load_obstacles(tmp_path / "b.csv")


@pytest.mark.parametrize(
    "title, meant",
    [
        ("heigth", "height"),
        ("height_yd", "height"),
        ("CeilingHeight", "height"),
        ("Höhe", "height"),
        ("Level (mm)", "height"),
        ("Skew (°)", "angle"),
        ("Shielding, dB", "loss"),
        ("Made of", "material"),
    ],
)
def test_a_doubtful_column_is_refused_until_it_is_a_note(title, meant, tmp_path):
    (tmp_path / "room.csv").write_text(f"x;y;radius;{title}\n1;2;3;5")
    with pytest.raises(jp.InputError, match=re.escape(f"line 1: the column {title!r} may give the {meant}")):
        jp.load_obstacles(tmp_path / "room.csv")
    (tmp_path / "room.csv").write_text(f"x;y;radius;note: {title}\n1;2;3;5")
    assert jp.load_obstacles(tmp_path / "room.csv") == jp.Cylinders([[1, 2]], 3)


def test_drops_are_never_merged_in_silence(tmp_path):
    def load(title, labels):
        (tmp_path / "users.csv").write_text(f"{title},x,y\n" + "".join(f"{a},{n},7\n" for n, a in enumerate(labels)))
        return jp.load_drops(tmp_path / "users.csv").users.shape[:2]

    assert load("drop_index", "0011") == load("Drop #", "abab") == (2, 2) and load("time", "1234") == (1, 4)
    with pytest.raises(jp.InputError, match="'Trial' may give the drop"):
        load("Trial", "0011")
    with pytest.raises(jp.InputError, match="1,025 users in a drop"):
        load("name", "a" * 1025)


def test_users_are_grouped_by_drop(tmp_path):
    (tmp_path / "users.csv").write_text("drop,x,y\nb,1,2\na,3,4\nb,5,6\na,7,8")
    assert jp.load_drops(tmp_path / "users.csv").users.tolist() == [[[1, 2], [5, 6]], [[3, 4], [7, 8]]]
    (tmp_path / "users.csv").write_text("drop,x,y\nb,1,2\na,3,4\nb,5,6")
    with pytest.raises(jp.InputError, match="line 3: drop 'a' has 1 users but drop 'b' has 2"):
        jp.load_drops(tmp_path / "users.csv")


@pytest.mark.parametrize(("row", "message"), [("7,10", "is inside a pillar"), ("31,1", "is outside the room")])
def test_a_misplaced_user_is_named(row, message, tmp_path):
    (tmp_path / "room.csv").write_text(PLAIN)
    (tmp_path / "users.csv").write_text(f"x,y\n1,1\n{row}")
    with pytest.raises(jp.InputError, match=rf"users\.csv, line 3: the user at \(.*\) {message}"):
        jp.run_study({"obstacles": tmp_path / "room.csv", "users": tmp_path / "users.csv"})


def test_an_oversized_file_is_refused(tmp_path):
    with (tmp_path / "room.csv").open("wb") as file:
        file.truncate(65 * 2**20)
    with pytest.raises(jp.InputError, match="limit of 64 MiB"):
        jp.load_obstacles(tmp_path / "room.csv")


def test_a_table_names_materials_in_any_words_and_an_unknown_one_is_refused(tmp_path):
    meant = {"Ceiling Board": "ceiling_board", "steel": "metal", "Dry-wall": "plasterboard", "Stahlbeton": "concrete"}
    (tmp_path / "plan.csv").write_text("x,y,radius,material\n" + "".join(f"5,5,1,{name}\n" for name in meant))
    assert [group.material.name for group in jp.load_obstacles(tmp_path / "plan.csv")] == list(meant.values())
    (tmp_path / "plan.csv").write_text("x,y,radius,material\n5,5,1,\n9,5,1,glass wool\n")
    with pytest.raises(jp.InputError, match="line 3: unknown material 'glass wool'"):
        jp.load_obstacles(tmp_path / "plan.csv")


def test_a_deeply_dotted_key_is_refused(tmp_path):
    for text in ("[{}]", "{} = 1", "system = {{ {} = 1 }}"):
        (tmp_path / "deep.toml").write_text(text.format(".".join(["a", '"b"'] * 100_000)))
        with pytest.raises(jp.InputError, match="limit of 64 dotted parts"):
            jp.load_scenario(tmp_path / "deep.toml")
