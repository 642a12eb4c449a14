"""Times in every spelling, and clocks that change."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.records import noted, reader, tank
from symobs import InputError

START = datetime(2024, 3, 11, 6, 30)
MOMENTS = [START + timedelta(hours=18 * i) for i in range(5)]
PARIS = {"time": {"zone": "Europe/Paris"}}


def table(header, times):
    return "".join([f"{header},gas\n", *(f"{time},{i}\n" for i, time in enumerate(times))])


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("time", "%Y-%m-%dT%H:%M:%S"),
        ("timestamp", "%Y-%m-%d %H:%M:%S.000"),
        ("time", "%Y/%m/%d %H:%M"),
        ("time", "%Y%m%dT%H%M%S"),
        ("Date", "%d/%m/%Y %H:%M"),
        ("Date", "%m/%d/%Y %I:%M %p"),
        ("Datum", "%d.%m.%y %H:%M"),
        ("Date", "%d-%b-%y %H:%M"),
        ("Date", '"%A, %B %d, %Y %I:%M %p"'),
        ("Date", "%d%b%Y:%H:%M:%S"),
        ("Sampled at", "%Y-%m-%d %H:%M"),
        ("", "%Y-%m-%d %H:%M"),
        ("Date,Time", "%d/%m/%Y,%H:%M"),
        ("Time,Date", "%I:%M:%S %p,%Y-%m-%d"),
        ("Date,Time", "%Y%m%d,%H:%M"),
        ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M"),
        ("Day,Month,Year,Time", "%d,%b,%Y,%H:%M"),
    ],
)
def test_spellings_of_dates(read, header, pattern):
    data = read(table(header, (moment.strftime(pattern) for moment in MOMENTS)))
    assert data.origin == START
    assert list(data.time) == [0, 0.75, 1.5, 2.25, 3]


@pytest.mark.parametrize(
    ("header", "times", "origin"),
    [
        ("date", [45362.27083, 45363.02083], START),
        ("time", [45362.27083, 45363.02083], START),
        ("date,time", ["45362,0.270833", "45363,0.020833"], START),
        ("timestamp", [1710138600, 1710203400], START.replace(tzinfo=UTC)),
        ("time", [1710138600000, 1710203400000], START.replace(tzinfo=UTC)),
        ("time (h)", [0, 18], None),
        ("time_min", [0, 1080], None),
        ("hours", [0, 18], None),
        ("time", ["0:00", "18:00:00"], None),
        ("time,date", ["0,2024-03-11T06:30", "0.75,2024-03-12T00:30"], None),
    ],
)
def test_times_as_numbers(read, header, times, origin):
    data = read(table(header, times))
    assert (data.origin, list(data.time)) == (origin, [0, 0.75])


def test_a_serial_number_is_not_guessed_where_it_could_be_elapsed_time(read):
    text = table("time", [45362, 45363])
    with pytest.raises(InputError, match='format = "excel" or format = "number"'):
        read(text, model=tank("h"))
    for layout, times in (("excel", [0, 24]), ("number", [45362, 45363])):
        assert list(read(text, model=tank("h"), plant={"time": {"format": layout}}).time) == times


def test_day_or_month_first_is_never_guessed(read):
    text = table("date", ["03/04/2024", "04/04/2024"])
    with pytest.raises(InputError, match=r"line 2.*2024-04-03 or 2024-03-04.*\"day-first\""):
        read(text)
    assert read(text, plant={"time": {"format": "day-first"}}).time[1] == 1
    assert read(text, plant={"time": {"format": "month-first"}}).time[1] == 31
    assert read(text, plant={"time": {"format": "%d/%m/%Y"}}).time[1] == 1
    assert read(text.replace("date", "date (dd/mm/yyyy)")).time[1] == 1


def test_two_digit_years_may_come_first(read):
    assert read(table("date", ["24-03-15", "24-03-16"])).origin == datetime(2024, 3, 15)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2024-02-28", "2024-02-30"], "line 3.*no day 30 of month 2"),
        (["13/01/2024", "01/14/2024"], "no day"),
        (["2024-03-01", "soon", "2024-03-03"], "line 3.*'soon' is not a time"),
        (["2024-03-01 10:00", "2024-03-01 25:00"], "line 3"),
        (["2024-03-01T10:00Z", "2024-03-01T11:00"], "line 3.*no time zone"),
        (["23:00", "23:30", "00:00"], "line 4.*starts again"),
    ],
)
def test_faulty_times_are_refused(read, times, message):
    with pytest.raises(InputError, match=message):
        read(table("time", times))


def test_dates_need_the_models_time_unit(read):
    with pytest.raises(InputError, match="time_unit"):
        read(table("time", MOMENTS), model=tank(None))


def local_times(day, step):
    return pd.date_range(day, periods=12, freq=step, tz="Europe/Paris")


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(("step", "hours"), [("30min", 0.5), ("1h", 1)])
@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes(read, day, step, hours, order):
    times = local_times(day, step)[::order]
    for data in (
        read(table("time", times)),
        read(table("time", times.tz_localize(None)), plant=PARIS),
    ):
        np.testing.assert_allclose(data.time * 24, hours * np.arange(12))
        assert list(data.outputs["gas"]) == list(range(12))[::order]


def test_clock_changes_without_a_zone_are_pointed_out(read):
    with pytest.raises(InputError, match=r"goes back an hour.*zone"):
        read(table("time", local_times("2024-10-27", "30min").tz_localize(None)))
    spring = read(table("time", local_times("2024-03-31", "30min").tz_localize(None)))
    assert noted(spring, "summer time")


def test_a_skipped_time_is_refused(read):
    with pytest.raises(InputError, match="skipped 2024-03-31T02:30"):
        read(table("time", ["2024-03-31 02:30"]), plant=PARIS)


def test_files_with_different_clocks(read):
    online, lab = table("time", ["2024-07-01T00:00Z"]), "time,S_lab\n2024-07-01 14:00,1\n"
    with pytest.raises(InputError, match="have a time zone"):
        read(online, lab)
    assert list(read(online, lab, plant=PARIS).time) == [0, 0.5]
    with pytest.raises(InputError, match="origin"):
        read(table("time", [0]), lab)
    assert read(table("time", [0]), lab, plant="time.origin = 2024-06-30T14:00:00").time[1] == 1


@given(
    moments=st.sets(st.datetimes(datetime(1970, 1, 1), datetime(2068, 1, 1)), min_size=1),
    order=st.sampled_from(["day-first", "month-first"]),
)
def test_unpadded_dates_are_read_rightly_or_refused(tmp_path_factory, moments, order):
    def written(m):
        first, second = (m.day, m.month) if order == "day-first" else (m.month, m.day)
        return f"{first}/{second}/{m.year} {m.hour}:{m:%M:%S.%f}"

    read, text = reader(tmp_path_factory.mktemp("dates")), table("date", map(written, moments))
    try:
        data = read(text)
    except InputError as error:
        assert "day-first" in str(error) and max(m.day for m in moments) <= 12
        data = read(text, plant={"time": {"format": order}})
    assert data.origin == min(moments)
    expected = [(m - min(moments)) / timedelta(days=1) for m in sorted(moments)]
    np.testing.assert_allclose(data.time, expected, rtol=1e-14)
