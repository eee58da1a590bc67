import pandas as pd
import pytest

from benchmarks.paper.csv_reader import read_csv
from benchmarks.paper.datasets import prepare
from cipot_torch import CiPOTWarning

CLEAN = "days,died,dose,site\n1200,1,0.5,Köln\n30,0,,Nîmes\n7,1,-12.25,Köln\n"
EXPECTED = pd.DataFrame(
    {
        "days": [1200.0, 30, 7],
        "died": [1.0, 0, 1],
        "dose": [0.5, None, -12.25],
        "site": pd.Series(["Köln", "Nîmes", "Köln"], dtype=object),
    }
)


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_csv(path, ["days", "died"], **options)

    return read


@pytest.mark.parametrize(
    ("contents", "options"),
    [
        *((CLEAN.encode(name), {}) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        (CLEAN.encode("cp1252"), {"encoding": "cp1252"}),
        *((CLEAN.replace(",", separator), {}) for separator in (";", "\t", "|", " , ")),
        *((CLEAN.replace("\n", end), {}) for end in ("\r\n", "\r", "\n\n", "\n,,,\n", ",\n")),
        (CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"), {}),
        (CLEAN.replace("1200", '"1,200"').replace(",,", ",NA,"), {}),
        (CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",FALSE,"), {}),
        ("Trial 7, final\n\n" + CLEAN.replace("days", " Days"), {}),
        ("sep=;\n" + CLEAN.replace(",", ";"), {}),
    ],
)
def test_other_spellings_give_the_clean_table(read, contents, options):
    pd.testing.assert_frame_equal(read(contents, **options).reset_index(drop=True), EXPECTED)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.encode("cp1252"), "line 2.*--encoding"),
        (CLEAN.encode("utf-16-le"), "--encoding"),
        (b"PK\x03\x04", "workbook"),
        ("", "no row names"),
        (CLEAN.replace("days", "time"), "no row names"),
        (CLEAN.replace("site", "dose"), "'dose' twice"),
        (CLEAN + "4,1\n", "line 5 has 2 fields"),
        (CLEAN.replace("0.5", "0,5"), "line 2 has 5 fields"),
        (CLEAN.replace("0.5", '"0,5"'), "--decimal"),
        (CLEAN.replace("0.5", "<0.5"), "line 2 has '<0.5' in column 'dose'"),
        (CLEAN + "Total,2,,\n", "line 5 has 'Total'"),
        ("days;died\n1.200;1\n", "two ways.*--decimal"),
        ("days,died,seen\n1,1,2020-01-02\n", "'seen'.*--drop"),
        ("days,died,id\n" + "".join(f"1,1,p{n}\n" for n in range(30)), "'id'.*--drop"),
    ],
)
def test_what_is_not_settled_is_refused(read, contents, message):
    with pytest.raises(ValueError, match=message):
        read(contents)


def with_column(cells):
    return "days,died,size\n" + "".join(f'1,1,"{cell}"\n' for cell in cells)


@pytest.mark.parametrize(
    "cells",
    [
        ["93.6 kg", "71 kg", "80.2 kg"],
        ["93,6kg", "71,0kg", "80,2kg"],
        ["93.6 kg", "170.5 lb", "NA"],
        ["45 years", "61 Years", "70 years"],
        ["27.1 kg/m2", "31 kg/m2", "22 kg/m²"],
        ["37.2°C", "38°C", "36.6 °C"],
        ["<0.5", ">2.5", "<0.1"],
        ["USD 1,200", "USD 90", "USD 45"],
        ["12 mg", "3 mg", "7"],
    ],
)
def test_numbers_with_a_unit_name_their_column(read, cells):
    with pytest.warns(CiPOTWarning, match=f"line 2 has '{cells[0]}' in column 'size'"):
        assert read(with_column(cells))["size"].iloc[0] == cells[0]


def test_many_numbers_with_a_unit_are_refused_as_such(read):
    with pytest.raises(ValueError, match="'size', which is no plain number. Keep only the numbers"):
        read(with_column(f"{n}.5 kg" for n in range(30)))


@pytest.mark.parametrize(
    "cells",
    [
        ["1st", "2nd", "3rd", "4th", "5th"],
        ["1a", "2a", "2b", "3b"],
        ["T1", "T2", "T3"],
        ["<40", "40-60", ">60"],
        ["40-49 years", "50-59 years", "60+ years"],
        ["40 to 49", "50 to 59", "60 to 69"],
        ["1 poor", "2 fair", "3 good"],
        ["Site 1", "Site 2", "C50.1"],
    ],
)
def test_labels_with_digits_are_categories(read, cells):
    assert read(with_column(cells))["size"].tolist() == cells


def test_the_decimal_option_settles_it(read):
    found = [read("days;died\n1.200;1\n", decimal=mark)["days"].item() for mark in ".,"]
    assert found == [1.2, 1200]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("4,2,,", "'died'.*line 5"),
        ("-4,1,,", "'days'.*line 5"),
        (",1,,", "line 5"),
        ("", "30 subj"),
    ],
)
def test_bad_outcomes_name_their_line(read, row, message):
    with pytest.raises(ValueError, match=message):
        prepare("mine", read(CLEAN + row), "days", "died")
