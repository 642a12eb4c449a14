"""Exports that could pass for clean ones are read rightly, or refused."""

from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import symobs
from support.records import noted, tank
from symobs import InputError


@pytest.mark.parametrize(
    "head",
    [
        "h,m3/d,L/h\ntime,feed,gas",
        ",[m3/d],[L/h]\ntime (h),feed,gas",
        "time,feed (pump 1),gas\nh,m3/d,L/h",
        "time,feed,gas\n# h,m3/d,L/h",
        "time,feed,gas\nElapsed,Feed,Methane\nh,m3/d,L/h",
        "time_h,feed,gas\nUnits,m3/d,L/h",
        "Temperature,35 °C,\nTIME (H),FEED (M3/D),GAS (L/HR)",
    ],
)
def test_units_are_found_around_the_header(read, head):
    data = read(f"{head}\n0,0.05,12\n6,0.06,13\n")
    found = [data.time, data.inputs["feed"], data.outputs["gas"]]
    assert_allclose(found, [[0, 0.25], [50, 60], [288, 312]])


def test_a_capital_m_is_milli_only_in_a_concentration(read):
    assert_allclose(read("time,S_lab (MG/L)\n0,500\n").outputs["S_lab"], 0.5)
    with pytest.raises(InputError, match="ML/D"):
        read("time,gas (ML/D)\n0,500\n")


def test_a_unit_at_the_end_of_a_title_is_not_overlooked(read):
    text, columns = "time,Dig1-T_degF,VFA_mgL\n0,95,500\n", {"T": "Dig1-T_degF"}
    data = read(text, plant={"columns": columns | {"S_lab": "VFA_mgL"}})
    assert_allclose([data.inputs["T"], data.outputs["S_lab"]], [[35], [0.5]])
    with pytest.raises(InputError, match="seems to be in mg/L"):
        read(text, plant={"columns": {"S_lab": {"column": "VFA_mgL", "scale": 0.001}}})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,feed,gas\n0,55,300\ntime,gas,feed\n1,302,57\n", "line 3.*new header"),
        ("time,gas\nd,L/d\n0,300\ntime,gas\nd,L/h\n1,12\n", "'L/h' in place of 'L/d'"),
        ("time,feed,time lab,gas\n0,55,0.5,300\n1,56,7.5,301\n", "after 'time lab'"),
        ("Date,feed,,Datum 2,gas\n2024-03-01,55,,2024-03-05,300\n", "after 'Datum 2'"),
        ("time,gas\n08:00,300\n16:00,302\n08:00,303\n", "clock starts again"),
        ("time,gas\n2024030106,1\n2024030212,2\n", "more like a date"),
        ("date,gas\n31032024,1\n01042024,2\n", "more like a date"),
        ("date;gas\n31.03;1\n01.04;2\n", "more like a date"),
        ("Date Time,Gas flow\n2024-03-01 00:00,1\n", "The columns are Gas flow"),
    ],
)
def test_what_would_be_mixed_up_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "hours", "settings"),
    [
        ("Date,Time,gas\n2024-03-01,06:00,1\n,12:00,2\n2024-03-02,06:00,3\n", [0, 6, 24], {}),
        ("Date,Sample time,gas\n2024-03-01,06:00,1\n2024-03-01,12:00,2\n", [0, 6], {}),
        ("Day,Time,gas\n0,06:00,1\n0,12:00,2\n1,06:00,3\n", [6, 12, 30], {}),
        ("time,gas\n202403010600,1\n202403011230,2\n", [0, 6.5], {"format": "%Y%m%d%H%M"}),
        (
            "time,gas\n" + "".join(f"2024-10-27 02:{m},1\n" for m in ("00", "00", "30", "30")),
            [0, 0.5, 1, 1.5],
            {"zone": "Europe/Paris"},
        ),
        ("time (mm:ss),gas\n00:00,1\n30:00,2\n", [0, 0.5], {}),
        ("Date;Time;gas\n1.3.24;6.30;1\n1.3.24;8.00;2\n", [0, 1.5], {"format": "%d.%m.%y %H.%M"}),
    ],
)
def test_times_of_day(read, content, hours, settings):
    assert_allclose(read(content, plant={"time": settings}).time * 24, hours)


def test_an_offset_in_the_header_counts(read):
    files = (f'"Date Time, GMT-0{hours}:00",gas\n2024-03-01 00:00,1\n' for hours in (4, 5))
    assert_allclose(read(*files).time * 24, [0, 1])


def test_a_log_without_rows_yet_is_passed_over(read):
    assert noted(read("Stand,gas\n2024-03-01,1\n", "Stand,gas\n"), "has no rows of values")


def test_periods_as_an_index():
    frame = pd.DataFrame({"gas": [1, 2]}, pd.period_range("2024-01-01", periods=2))
    assert symobs.read_data(tank(), frame).origin == datetime(2024, 1, 1)


@pytest.mark.parametrize(
    ("readings", "rates"),
    [
        ([100, 102, 0, 0, 108, 111], [2, 2, np.nan, np.nan, 3]),
        ([100, 102, 9e5, 106, 109], [2, 2, np.nan, 3]),
        # A counter of each day's one batch also falls to zero and comes back.
        ([0, 50, 0, 0, 52], [50, np.nan, 0, 52]),
    ],
)
def test_a_counter_that_drops_out_makes_no_flood(read, readings, rates):
    text = "time,feed\n" + "".join(f"{row},{x}\n" for row, x in enumerate(readings))
    data = read(text, plant={"columns": {"feed": {"kind": "running-total"}}})
    assert_allclose(data.inputs["feed"][:-1], rates)


def test_high_fault_codes_count_only_far_from_real_values(read):
    data = read("time,gas,feed\n0,300,9000\n1,9999,9999\n2,3.4028235e38,1\n")
    assert_allclose(data.outputs["gas"], [300, np.nan, np.nan])
    assert_allclose(data.inputs["feed"], [9000, 9999, 1])


def test_a_mistyped_year_shows_as_a_gap(read):
    days = "".join(f"2024-03-{day:02},1\n" for day in range(1, 30))
    assert noted(read(f"date,gas\n{days}2042-03-30,1\n"), "no rows from 2024-03-29 to 2042-03-30")


def saved(path, *sheets):
    book = openpyxl.Workbook()
    for dates in sheets:
        sheet = book.create_sheet()
        for row in (["date", "gas"], *([day, 1] for day in dates)):
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_for_each_month(tmp_path):
    months = ([date(2024, month, 1), date(2024, month + 1, 1)] for month in (1, 2))
    assert list(symobs.read_data(tank(), saved(tmp_path / "a.xlsx", *months)).time) == [0, 31, 60]


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    days = [date(2024, 11, 3), date(2024, 12, 3), "13/03/2024", "14/03/2024"]
    with pytest.raises(InputError, match="day and month swapped"):
        symobs.read_data(tank(), saved(tmp_path / "a.xlsx", days))
