"""NEST's files, lists of trains, and workbooks."""

import re
import zipfile

import openpyxl
import pytest

from latentpop.errors import InputError
from latentpop.recording import Recording, read

NEST = "# NEST version: 3.8\n# RecordingBackendASCII version: 2\n"
EXPECTED = Recording([0.0104, 0.25, 1.5], [7, 12, 7])
ROWS = "7\t10.400\t\n12\t250.000\t\n7\t1500.000\t\n"


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("name", "header"),
    [("a.gdf", ""), ("a.dat", NEST + "sender\ttime_ms\n"), ("a.dat", NEST + "# sender time_ms\n")],
)
def test_nest_times_are_milliseconds(write, name, header):
    assert read(write(name, header + ROWS)) == EXPECTED


def test_nest_steps_need_their_rate(write):
    path = write("a.dat", NEST + "sender\ttime_step\ttime_offset\n1\t105\t0.025\n")
    with pytest.raises(InputError, match=r"--sample-rate.*10000"):
        read(path)
    assert read(path, sample_rate=10_000).times == pytest.approx([0.010475])


def test_the_threads_of_nest_are_merged(write, tmp_path):
    header = NEST + "sender\ttime_ms\n"
    first = write("ex-5-0.dat", header + "7\t10.4\n7\t1500\n")
    write("ex-5-1.dat", header + "12\t250\n")
    write("ex-5-2.dat", header)
    voltages = write("meter-6-0.dat", NEST + "sender\ttime_ms\tV_m\n7\t1\t-70\n")
    assert read(tmp_path) == EXPECTED
    assert "2 other files of the same recorder" in read(first).notes[0]
    with pytest.raises(InputError, match="V_m, so it holds no spikes"):
        read(voltages)
    write("in-8-0.dat", header + "20\t5\n")
    assert read(tmp_path, population_label="recorder").populations == ("ex-5", "ex-5", "in-8")
    write("in-8-1.dat", header + "7\t5\n")
    with pytest.raises(InputError, match="Both ex-5 and in-8 recorded neuron 7"):
        read(tmp_path)
    assert read(tmp_path / "ex-5-*.dat") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"), [(ROWS + "7", "at line 4.*truncated"), ("0.5\t7\n", "sender at line 1")]
)
def test_bad_nest_rows(write, text, message):
    with pytest.raises(InputError, match=message):
        read(write("a.gdf", text))


@pytest.mark.parametrize(
    "text",
    [
        "# one unit per line, time in ms\n\n10.4 1500 20\n250\n",
        "10.4\t1500\t20\t\r\n250\t\t\t\r\n",
        "10.4,1500,20\n250,,\n",
        "10.4, 1500, 20\n250\n",
        "10,4;1500;20\n250\n",
        "% comment\n10,4 1500 20\n25e1\n",
        "10.4 1500 20\n250 NaN NaN\n",
    ],
)
def test_one_train_per_line(write, text):
    path = write("trains.txt", text)
    with pytest.raises(InputError, match=r"largest is 1500.*--time-unit"):
        read(path)
    assert read(path, time_unit="ms") == Recording.from_trains([[0.0104, 0.02, 1.5], [0.25]])


def test_what_a_list_of_trains_leaves_open_is_noted(write):
    assert "1 blank line" in read(write("a.txt", "1 2\n\n3\n"), time_unit="s").notes[0]
    numbered = read(write("a.txt", "1 0.5 0.7\n2\n3 0.25\n"), time_unit="s")
    assert numbered == Recording.from_trains({1: [0.5, 0.7], 2: [], 3: [0.25]})
    column = read(write("a.txt", "100\n300\n"), sample_rate=200)
    assert (column.num_units, column.times.tolist()) == (1, [0.5, 1.5])
    with pytest.raises(InputError, match="'x' at line 3"):
        read(write("a.txt", "#\n1 2 3\n4 x\n"), time_unit="s")


@pytest.mark.parametrize("text", ["1 0.5\n2 0.7\n", "1,5\n2,7\n3,9\n4\n", "1 2 3\n2 4 9\n"])
def test_a_table_without_a_header_is_not_taken_for_trains(write, text):
    with pytest.raises(InputError, match="no header"):
        read(write("a.txt", text), time_unit="s")


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


SHEET = [["Rat 3\nday 2"], [], [None, "Neuron", "Time (ms)"], [0, 7.0, 10.4], [], [1, "12", "250"]]
SHEET.append([2, 7, 1500])


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, change(content) if name.endswith("sheet2.xml") else content)


def test_the_sheet_with_spikes_is_found(workbook):
    assert read(workbook(notes=[["unit", "depth"]], spikes=SHEET)) == EXPECTED
    path = workbook(one=[["unit", "time"], [1, 1]], two=SHEET)
    with pytest.raises(InputError, match=r"sheets one, two hold spikes.*--sheet"):
        read(path)
    assert read(path, sheet="two") == EXPECTED


def test_rows_beyond_a_wrong_stated_size_are_read(workbook):
    path = workbook(spikes=SHEET)
    rewrite(path, lambda xml: re.sub(b'dimension ref="[^"]*"', b'dimension ref="A1:C4"', xml))
    assert read(path) == EXPECTED


def test_bad_workbooks(workbook):
    with pytest.raises(InputError, match=r"Sheet 'spikes': .*'soon' at row 8"):
        read(workbook(spikes=[*SHEET, [3, 7, "soon"]]))
    path = workbook(spikes=SHEET)
    rewrite(path, lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml)
    with pytest.raises(InputError, match="declares XML entities"):
        read(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated or damaged"):
        read(path)


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "about 3"])
@pytest.mark.parametrize("others", ["0.5\t0.75", "500\t750"])
def test_a_first_row_with_a_bad_cell_is_not_taken_for_the_header(write, cell, others):
    with pytest.raises(InputError, match="at line 2, which is not a number"):
        read(write("a.txt", f"a\tb\tc\n{others}\t{cell}\n900\t950\t800\n990\t\t\n"))


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "#WERT!", "#NAME?"])
@pytest.mark.parametrize("line", [2, 3])
def test_a_spreadsheets_error_does_not_make_its_row_a_comment(write, cell, line):
    rows = ["a,b,c", "0.1,0.2,0.3", "0.5,0.6,0.7", "0.9,1.1,1.2", "1.5,1.3,1.4"]
    rows[line - 1] = cell + rows[line - 1][3:]
    with pytest.raises(InputError, match=f"at line {line}, which is not a number"):
        read(write("a.csv", "\n".join(rows)))
    rows[line - 1] = "# NAME? " + rows[line - 1]
    assert read(write("a.csv", "\n".join(rows)), layout="columns").num_spikes == 9


def test_text_before_the_rows_does_not_hide_a_neuron(write):
    rows = "a,b,c\n{},0.2,0.3\n{},0.6,0.7\n{},1.1,1.2\n"
    with pytest.raises(InputError, match=r"'0.1 s' at line 2, which is not a number"):
        read(write("a.csv", rows.format("0.1 s", "0.5 s", "0.9 s")), layout="columns")
    recording = read(write("a.csv", rows.format("first", "second", "third")), layout="columns")
    assert recording.unit_ids == ("b", "c")
    assert any("text before each row: first, second" in note for note in recording.notes)


def test_remarks_that_end_every_row_do_not_hide_the_separator(write):
    path = write("a.csv", "a (ms),b (ms),Remarks\n100,250,checked\n1500,1700,checked\n")
    assert read(path, layout="columns").times.tolist() == [0.1, 0.25, 1.5, 1.7]


@pytest.mark.parametrize("row", ["7,n/a", "7,#N/A", "7,", "7,nan", "7 about", "a,nan"])
def test_a_bad_first_row_of_listed_columns_is_not_taken_for_a_title(write, row):
    rest = "7,0.5\n8,0.75\n7,1.25\n".replace(",", "," if "," in row else " ")
    options = {"layout": "unit,time", "time_unit": "s"}
    with pytest.raises(InputError, match="line 1"):
        read(write("a.txt", f"{row}\n{rest}"), **options)
    for title in ("unit,time", "Spikes,", "Sorted spikes"):
        assert read(write("a.txt", f"{title}\n{rest}"), **options).num_spikes == 3


def test_columns_of_trains_with_units_and_remarks(write):
    path = write("a.csv", "Rat 3\nn1,n2,Remarks\n[ms],[ms],\n10.4,250,checked\n1500,,\n")
    assert read(path) == Recording.from_trains({"n1": [0.0104, 1.5], "n2": [0.25]})
