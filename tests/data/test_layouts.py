"""Files as instruments and spreadsheets save them give the same result as a clean one."""

import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import symobs
from support.records import CLEAN, FEED, GAS, TIME, assert_clean, noted, reader, tank
from symobs import InputError
from symobs.data import limits

HEADER, BODY = CLEAN.split("\n", 1)
ROWS = BODY.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = "0 55 210.25\n1  60.5  NaN\n2 1200 1234.5\n  3 58 1.25D-01\n"
ACCENTED = "time,feed,gas,T (°C),Prüfer\n" + "".join(f"{row},35,Müller\n" for row in ROWS)


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


FORMS = {
    "clean": CLEAN,
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "thousands points": GERMAN.replace("1200", "1.200").replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200").replace("1234", "1 234"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("1234.5", '"1,234.5"'),
    "excel's sep line": "sep=;\n" + GERMAN,
    "padded": CLEAN.replace(",", "  ,  "),
    "quoted": "\n".join('"' + row.replace(",", '", "') + '"' for row in CLEAN.splitlines()),
    "letter case": "TIME,Feed,GAS\n" + BODY,
    "capitals": "TIME (D),FEED (L/D),GAS (L/D)\n" + BODY,
    "full-width signs": "time,feed（L/d）,gas\n" + BODY.replace("60.5", "６０．５"),
    "title rows": "Digester 2, daily export\nDate:,2024-03-01\n\n" + CLEAN,
    "title rows of full width": "Plant,North,Line 2\n,,\n" + CLEAN,
    "units row": f"{HEADER}\nd,L/d,L/d\n{BODY}",
    "units row in brackets": f"{HEADER}\n[d],[L/d],(L/d)\n{BODY}",
    "descriptions": f"{HEADER}\nelapsed time,feed flow,methane flow\n{BODY}",
    "units in titles": 'time [d],feed (L/d),"gas, L/d"\n' + BODY,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": lines(HEADER, ["# pump, new", *ROWS[:2], "# cleaned", *ROWS[2:]]),
    "totals at the foot": CLEAN + "Total,1373.5,1444.875\nExported on 2024-03-05\n",
    "header repeated": lines(HEADER, [*ROWS[:2], "\ufeff" + HEADER, *ROWS[2:]]),
    "unnamed index": lines("," + HEADER, (f"{i},{row}" for i, row in enumerate(ROWS))),
    "row names without a title": lines(HEADER, (f'"{i + 1}",{r}' for i, r in enumerate(ROWS))),
    "trailing separator": lines(HEADER, (f"{row}," for row in ROWS)),
    "trailing flag": lines(HEADER, (f"{row},OK" for row in ROWS)),
    "short row": CLEAN.replace("60.5,", "60.5"),
    "remark over two lines": lines(HEADER + ",remark", (f'{r},"a,\nb"' for r in ROWS)),
    "unsorted": lines(HEADER, reversed(ROWS)),
    "repeated": lines(HEADER, [*ROWS, *ROWS[1:3]]),
    "dat": "time feed gas\n" + SPACED,
    "dat with a comment header": "# logger 7\n# time [d] feed [L/d] gas\n" + SPACED,
    "campbell logger": lines(
        '"TOA5","site","CR1000"\n"TIMESTAMP","feed","gas"\n"TS","L/d","L/d"\n"","Smp","Avg"',
        (f'"2024-03-0{i + 1} 00:00:00",{row[2:]}' for i, row in enumerate(ROWS)),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_like_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"],
)
def test_encodings(read, encoding):
    data = read(ACCENTED.encode(encoding))
    assert_clean(data)
    assert list(data.inputs["T"]) == [35] * 4
    assert noted(data, "not UTF-8") == encoding.startswith("cp")


def test_a_code_page_is_chosen_by_the_names_that_are_wanted(read):
    text = CLEAN.replace("gas", "Биогаз")
    assert_clean(read(text.encode("cp1251"), plant={"columns": {"gas": "Биогаз"}}))


def test_a_stray_byte_does_not_spoil_utf8(read):
    assert_clean(read(ACCENTED.encode().replace("Müller".encode(), b"M\xfcller", 1)))


@pytest.mark.parametrize(
    "spelling", ["NA", "n/a", "NaN", "#N/A", "#DIV/0!", "null", "-", "n.d.", "Bad", "-9999", "inf"]
)
def test_spellings_of_no_value(read, spelling):
    data = read(CLEAN.replace("60.5,", f"60.5,{spelling}"))
    assert_clean(data)
    assert noted(data, "no value") or spelling == "NaN"


def test_further_spellings_come_from_the_plant_file(read):
    for spelling in ("OOS", 8888):
        text = CLEAN.replace("60.5,", f"60.5,{spelling}")
        assert_clean(read(text, plant={"file": {"missing": ["oos", 8888]}}))


@pytest.mark.parametrize(
    ("rule", "value"), [(None, np.nan), ("zero", 0), ("half", 0.025), ("limit", 0.05)]
)
def test_values_below_a_detection_limit(read, rule, value):
    plant = {"columns": {"S_lab": {"below_limit": rule}}} if rule else None
    data = read("time;S_lab\n0;<0,05\n1;0,3\n2;>10\n", plant=plant)
    np.testing.assert_array_equal(data.outputs["S_lab"], [value, 0.3, np.nan])
    assert noted(data, "1 value below a detection limit")


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", ",", 1234), ("1.234", ".", 1.234)],
)
def test_an_ambiguous_number_is_settled_by_the_setting_that_the_message_names(
    read, cell, mark, value
):
    text = f"time;gas\n0;{cell}\n1;980\n"
    with pytest.raises(InputError, match=r"line 2, column gas.*1234 or 1\.234.*decimal ="):
        read(text)
    assert read(text, plant={"file": {"decimal": mark}}).outputs["gas"][0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time;gas\n0;1,5\n1;2.5\n", "line 3.*decimal mark"),
        ("time,gas\n0,1\n1,12 ca\n", "line 3, column gas: '12 ca' is not a number.*missing"),
        ("time,gas\n0,1_0\n", "not a number"),
        ("time,gas\n0,210,25\n1,198,5\n", "line 2 has 3 fields.*extra_field"),
        ('time,gas,remark\n0,1,"open\n1,2,x\n2,3,y"\n', "line 2: a quotation mark"),
        ("time feed gas\n0 55 1\n1 2\n2 55 1\n", "line 3.*which is missing"),
        ("time,gas,gas\n0,1,2\n", "columns 2 .* and 3 .*column = 2"),
        ("time,feed,gas\n0,-1,2\n", "never below 0.*range"),
        ("time,biogas\n0,1\n", "No column.*biogas.*symobs init"),
        ("when,gas\n0,1\n", "no time among.*column under"),
        ("time,gas\n", "no rows"),
        ("0,1\n1,2\n", "header_row"),
        ("", "empty"),
        (bytes(range(256)) * 4, "neither text nor a workbook"),
        (b"PK\x03\x04 cut short", "cannot be opened as a workbook"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_file_without_a_header_is_read_by_position(read):
    plant = {"file": {"header_row": 0}, "time": {"column": 1}, "columns": {"feed": 2, "gas": 3}}
    assert_clean(read(BODY, plant=plant))


def test_letter_case_never_confuses_two_names_of_the_model(read):
    model = tank()
    model.parameter("Feed", 1)
    data = read("t,Feed,gas\n0,7,1\n", model=model)
    assert not data.inputs
    assert noted(data, "left out the column Feed")


def test_brackets_in_a_name_are_not_a_unit(read):
    model = tank()
    for name in ("c[1]", "c(2)"):
        model.output(name, model["S"])
    data = read("time,c[1],c(2) (mg/(L)),T (F)\n0,7,500,95\n", model=model)
    np.testing.assert_allclose(data.to_frame(), [[0, 35, 7, 0.5]])


def test_a_half_written_line_waits_while_the_file_grows(read):
    assert_clean(read(CLEAN + "4,58,21", growing=True))
    assert_clean(read(CLEAN + "4,5"))
    assert len(read(CLEAN + "4,58,21")) == 5


def test_a_missing_file_gets_a_hint(read, tmp_path):
    read(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean records\.csv"):
        symobs.read_data(tank(), tmp_path / "record.csv")


@pytest.mark.parametrize(
    ("limit", "what"), [("TEXT_BYTES", "bytes"), ("ROWS", "lines"), ("COLUMNS", "columns")]
)
def test_files_past_a_limit_are_refused(read, monkeypatch, limit, what):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=f"too large.*{what}, and the limit is 2"):
        read(CLEAN)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell != cell else cell for cell in row])
    book.save(path)
    return path


def test_a_workbook_with_a_cover_sheet_titles_and_typed_cells(tmp_path):
    rows = [
        [datetime(2024, 3, 1 + day), time(6), feed, gas]
        for day, feed, gas in zip(TIME, FEED, GAS, strict=True)
    ]
    rows[1][2], rows[2][0] = "60,5", 45354
    records = [["Digester 2"], [], ["Date", "Time", "feed", "gas"], ["", "", "L/d", "L/d"], *rows]
    path = workbook(tmp_path / "a.xlsx", About=[["Author", "Lab"], ["Pages", 2]], Data=records)
    data = symobs.read_data(tank(), path)
    assert_clean(data)
    assert data.origin == datetime(2024, 3, 1, 6)
    assert noted(data, "left out the sheets About")


def test_sheets_are_joined_unless_they_hold_the_same_signal(tmp_path):
    gas, lab = [["time", "gas"], [0, 1.5]], [["time", "S_lab"], [1, 2.5]]
    data = symobs.read_data(tank(), workbook(tmp_path / "a.xlsx", Online=gas, Lab=lab))
    assert list(data.outputs) == ["gas", "S_lab"]
    twins = workbook(tmp_path / "b.xlsx", North=gas, South=[gas[0], [0, 7]])
    with pytest.raises(InputError, match=r"North.*South.*sheet ="):
        symobs.read_data(tank(), twins)
    assert symobs.read_data(tank(), twins, plant={"file": {"sheet": "South"}}).outputs["gas"] == 7


def test_a_workbook_that_would_fill_the_memory_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", '<dimension ref="A1:XFD1048576"/>')
    with pytest.raises(InputError, match=r"too large.*cells"):
        symobs.read_data(tank(), tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(TIME, name="time"),
        pd.date_range("2024-03-01", periods=4),
        pd.date_range("2024-03-01", periods=4, tz="Europe/Paris"),
        pd.to_timedelta(TIME, unit="D"),
    ],
)
def test_data_frames(index):
    frame = pd.DataFrame({"feed": FEED, "gas": pd.array(GAS, "Float64"), "who": "me"}, index)
    assert_clean(symobs.read_data(tank(), frame))


numbers = st.floats(0, 1e7) | st.integers(0, 10**6).map(float)


@given(
    rows=st.dictionaries(st.integers(0, 9999), st.tuples(numbers, st.none() | numbers), min_size=1),
    separator=st.sampled_from([",", ";", "\t"]),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n"]),
    blank=st.sampled_from(["", "NA", "#N/A"]),
    padding=st.sampled_from(["", " "]),
    title=st.sampled_from([[], ["Kläranlage Nord", ""]]),
)
def test_any_dialect_is_read_exactly_or_refused_as_ambiguous(
    tmp_path_factory, rows, separator, comma, encoding, end, blank, padding, title
):
    def cell(value):
        text = blank if value is None else repr(value)
        return f'"{text.replace(".", ",")}"' if comma else padding + text + padding

    body = [separator.join([str(t), cell(u), cell(y)]) for t, (u, y) in rows.items()]
    content = end.join([*title, separator.join(["time", "feed", "gas"]), *body, ""])
    read = reader(tmp_path_factory.mktemp("dialect"))
    try:
        data = read(content.encode(encoding))
    except InputError as error:
        assert "decimal =" in str(error)
        data = read(content.encode(encoding), plant={"file": {"decimal": "," if comma else "."}})
    expected = np.array([(t, *rows[t]) for t in sorted(rows)], float)
    np.testing.assert_array_equal(data.to_frame(), expected)


@given(
    form=st.sampled_from(sorted(FORMS)),
    edits=st.lists(st.tuples(st.integers(0, 200), st.binary(max_size=3)), max_size=4),
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path_factory, form, edits):
    content = bytearray(FORMS[form].encode())
    for position, junk in edits:
        content[position % len(content) : position % len(content) + 1] = junk
    try:
        data = reader(tmp_path_factory.mktemp("damaged"))(bytes(content))
    except InputError as error:
        assert "records.csv" in str(error)
    else:
        assert (np.diff(data.time) > 0).all()
