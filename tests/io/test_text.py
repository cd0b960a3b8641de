import numpy as np
import pytest

from odl_tvmar.io.geometry_files import make_options
from odl_tvmar.io.text_files import read_table

CLEAN = "0.5,-1.25,3e-2\n10,2.5,7\n"
FORMS = {
    "title row": "Scan 7 of 2026\nbin 1,bin 2,bin 3\n" + CLEAN,
    "blank lines and comments": "\n# 3 bins\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "quoted decimal commas": '"0,5","-1,25","3e-2"\n10,"2,5",7\n',
    "padding": CLEAN.replace(",", " ,\u00a0").replace("\n", ",\n").replace("-", "\u2212"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("form", FORMS)
def test_reads_as_the_clean_file(tmp_path, form, encoding):
    (tmp_path / "a.csv").write_bytes(FORMS[form].encode(encoding))
    np.testing.assert_array_equal(read_table(tmp_path / "a.csv"), [[0.5, -1.25, 0.03], [10, 2.5, 7]])


@pytest.mark.parametrize(
    "text", ["0\n1.5\n3\n", "Winkel (°)\n0\n1,5\n3\n", "0,0\n1,5\n3,0\n", "0, 1.5, 3", "0°\n1.5°\n3°"]
)
def test_lists_of_angles(tmp_path, text):
    (tmp_path / "a.txt").write_bytes(text.encode("cp1252" if "Winkel" in text else "utf-8"))
    np.testing.assert_array_equal(read_table(tmp_path / "a.txt", is_list=True).ravel(), [0, 1.5, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234;5\n2,500;6\n", "may separate thousands"),
        ("1,5;2.5\n1;2\n", "decimal mark"),
        ("1,2,3\n4,5\n", "line 2 has 2 values"),
        ("1,2,3\n4,x,6\n", "line 2 has 'x'"),
        ("1,,3\n4,5,6\n", "line 1"),
        ("x,2,3,9\n4,5,6,9\n", "title or data"),
        (",2,3,9\n4,5,6,9\n", "title or data"),
        ("#DIV/0!,2,3,9\n4,5,6,9\n", "title or data"),
        ("1,2,3\n#N/A,5,6\n", "line 2 has '#N/A'"),
        ("0,1,2,3\n4,5,6,9\n", "labels"),
        ("only words\n", "no table"),
    ],
)
def test_ambiguity_is_named(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "a.csv")


def test_the_decimal_option_settles_it(tmp_path):
    (tmp_path / "a.csv").write_text("1,234;5\n2,500;6\n")
    np.testing.assert_array_equal(read_table(tmp_path / "a.csv", decimal=","), [[1.234, 5], [2.5, 6]])


@pytest.mark.parametrize(
    "text",
    [
        "index,angle\n0,0.0\n1,45.5\n2,90.0\n3,135.0",
        "1: 0 deg\n2: 45.5 deg\n3: 90 deg\n4: 135 deg",
        "0°\n45,5°\n90°\n135°",
        "[0.0, 45.5, 90.0,\n 135.0]",
        "array([  0. ,  45.5,  90. , 135. ])",
    ],
)
def test_lists_of_angles_as_people_and_programs_write_them(tmp_path, text):
    (tmp_path / "angles.txt").write_text(text, encoding="utf-8")
    assert read_table(tmp_path / "angles.txt", None, True).ravel().tolist() == [0, 45.5, 90, 135]


@pytest.mark.parametrize("first", ["O.0", "0..0", "#REF!"])
def test_a_mistyped_first_angle_is_no_title(tmp_path, first):
    (tmp_path / "angles.txt").write_text(f"{first}\n45\n90\n135")
    with pytest.raises(ValueError, match="line 1"):
        read_table(tmp_path / "angles.txt", None, True)


def test_a_geometry_file_takes_either_spelling_of_centre(tmp_path):
    (tmp_path / "g.toml").write_text("center = 3.5")
    assert make_options(tmp_path / "g.toml", {}).centre == 3.5
