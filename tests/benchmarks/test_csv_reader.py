import pandas as pd
import pytest

from benchmarks.paper.csv_reader import read_csv
from benchmarks.paper.datasets import prepare

CLEAN = "days,died,dose,site\n1200,1,0.5,Köln\n30,0,,Nîmes\n7,1,-12.25,Köln\n"
EXPECTED = pd.DataFrame(
    {
        "days": [1200.0, 30, 7],
        "died": [1.0, 0, 1],
        "dose": [0.5, None, -12.25],
        "site": ["Köln", "Nîmes", "Köln"],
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
