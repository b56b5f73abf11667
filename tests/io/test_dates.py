import dataclasses
import datetime as dt
import json
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rexjax import InputError
from rexjax.io.tables import dataset, sources
from rexjax.io.tables.inputs import read_features
from rexjax.io.tables.preprocess import Preprocessor
from rexjax.io.tables.raw import ReadOptions

EPOCH = dt.datetime(1970, 1, 1)
DAYS = [dt.datetime(2019, 12, 25) + dt.timedelta(days=17 * i) for i in range(48)]
MOMENTS = [day + dt.timedelta(minutes=1 + 29 * i) for i, day in enumerate(DAYS)]
MONTHS = [dt.datetime(2019 + i // 12, 1 + i % 12, 1) for i in range(36)]


def load(values, **options):
    rows = np.arange(len(values))
    return dataset.load({"when": values}, rows % 3 == 0, rows % 2, options=ReadOptions(**options))


def trend(moments):
    return [(moment - EPOCH) / dt.timedelta(days=1) for moment in moments]


def check(data, moments):
    np.testing.assert_allclose(data.features["when (trend)"], trend(moments), rtol=0, atol=1e-7)
    assert "ambiguous_date" not in [warning.kind for warning in data.warnings]


def again(data, values, **options):
    """The features of new rows, for a preprocessor that has been through JSON."""
    fitted = Preprocessor.fit(data.features, np.arange(len(data.y)), data.reading)
    stored = Preprocessor(**json.loads(json.dumps(dataclasses.asdict(fitted))))
    assert stored.columns == ["when"]
    features, count = read_features({"when": values}, stored, **options)
    stored.transform(features, np.arange(count))
    return features


SPELLINGS = [
    (DAYS, "%Y-%m-%d|%Y/%m/%d|%Y.%m.%d|%Y%m%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%d-%m-%y|%m/%d/%y"),
    (DAYS, "%d. %m. %Y|%d %B %Y|%b %d, %Y|%d-%b-%y|%d%b%Y|%A, %B %d, %Y|%Y-%b-%d|%G-W%V-%u"),
    (DAYS, "%Y年%m月%d日|%a %d/%m/%Y|%Y-%m-%d 00:00:00.000|%d%m%Y|%Y %m %d"),
    (MOMENTS, "%d.%m.%Y %H.%M|%d.%m.%Y %H.%M.%S|%H:%M %d/%m/%Y|%I:%M %p, %d %b %Y"),
    (MOMENTS, "%Y-%m-%dT%H:%M:%SZ|%Y-%m-%d %H:%M|%m/%d/%Y %I:%M %p|%d.%m.%Y, %H:%M:%S|%c"),
    (MOMENTS, "%Y%m%dT%H%M%S|%Y%m%d%H%M%S|%a, %d %b %Y %H:%M:%S GMT|%d/%b/%Y:%H:%M:%S +0000"),
    (MOMENTS, "%a %b %d %H:%M:%S UTC %Y|%B %d, %Y at %I:%M%p|%Y-%m-%d %H:%M:%S,%f"),
    (MOMENTS, "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)"),
    (MONTHS, "%Y-%m|%m/%Y|%B %Y|%b-%y|%YM%m"),
]


@pytest.mark.parametrize(
    ("moments", "form"), [(m, form) for m, forms in SPELLINGS for form in forms.split("|")]
)
def test_every_spelling_is_the_same_moment(moments, form):
    check(load([moment.strftime(form) for moment in moments]), moments)


def test_spellings_may_be_mixed_and_in_other_languages():
    cells = ["3. März 2021", "1er août 2021", "2 de enero de 2021", "Sept. 22nd, 2021", "2021Q2"]
    cells += ["2021-03-04 3 pm", "13/1/21", "2021-03-04T10"]
    expected = [(3, 3), (8, 1), (1, 2), (9, 22), (4, 1), (3, 4, 15), (1, 13), (3, 4, 10)]
    check(load(cells), [dt.datetime(2021, *each) for each in expected])


@pytest.mark.parametrize(
    ("moments", "make"),
    [
        (MOMENTS, list),
        (MOMENTS, pd.Series),
        (MOMENTS, lambda m: pd.DatetimeIndex(m).as_unit("ns").tz_localize("UTC")),
        (MOMENTS, lambda m: np.array(m, "datetime64[m]")),
        (MOMENTS, lambda m: pytest.importorskip("polars").Series(m)),
        (DAYS, lambda m: [each.date() for each in m]),
        (DAYS, lambda m: [np.datetime64(each, "D") for each in m]),
        (DAYS, lambda m: [int(each.strftime("%Y%m%d")) for each in m]),
        (DAYS[:1] + MOMENTS, lambda m: [m[0].date(), *m[1:]]),
        (MONTHS, lambda m: pd.Series(m).dt.to_period("M")),
        (MONTHS, lambda m: np.array(m, "datetime64[M]")),
    ],
)
def test_every_type_is_the_same_moment(moments, make):
    check(load(make(moments)), moments)


def test_files_with_cells_of_dates(tmp_path):
    frame = pd.DataFrame({"when": MOMENTS, "site": [0, 1] * 24, "y": [0, 1, 1] * 16})
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    book.active["A2"] = "25/12/2019 00:01"
    book.save(tmp_path / "t.xlsx")
    for name in ("t.parquet", "t.xlsx"):
        check(dataset.load(tmp_path / name, "y", "site"), MOMENTS)


@pytest.mark.parametrize(("unit", "start"), [(1, 25_569), (86_400, 0), (86_400_000, 0)])
def test_serial_numbers_and_unix_time_under_a_dates_name(unit, start):
    counts = np.round(np.array(trend(MOMENTS)) * unit + start, 6)
    data = dataset.load({"OrderDate": counts, "candidate": counts}, [0, 1] * 24, [0, 1, 2] * 16)
    np.testing.assert_allclose(data.features["OrderDate (trend)"], trend(MOMENTS), atol=1e-9)
    np.testing.assert_equal(data.features["candidate"], counts)


def test_seasons():
    data = load(MOMENTS)
    assert {data.source(name) for name in data.features} == {"when"}
    for part, form in (("month", "%b"), ("weekday", "%a"), ("hour", "%H")):
        found = data.features[f"when ({part})"]
        assert [found.labels[code] for code in found.codes] == [m.strftime(form) for m in MOMENTS]
    year = np.array([moment.timetuple().tm_yday - 0.5 for moment in MOMENTS]) / 365.25
    day = np.array([moment.hour + moment.minute / 60 for moment in MOMENTS]) / 24
    np.testing.assert_allclose(
        data.features["when (year cos)"], np.cos(2 * np.pi * year), atol=0.03
    )
    np.testing.assert_allclose(data.features["when (day sin)"], np.sin(2 * np.pi * day), atol=1e-6)
    assert [*load(DAYS[:5]).features] == ["when (trend)", "when (weekday)"]
    assert "when (weekday)" not in load(MONTHS).features


def test_the_trend_is_in_utc_and_the_hour_on_the_tables_own_clock():
    berlin = pd.DatetimeIndex(MOMENTS).tz_localize("Europe/Berlin")
    utc = berlin.tz_convert("UTC")
    for values in (berlin, [moment.isoformat() for moment in berlin]):
        check(data := load(values), utc.tz_localize(None))
        assert data.features["when (hour)"].codes.tolist() == berlin.hour.tolist()
    for values in (utc, MOMENTS, utc.tz_convert("Asia/Kolkata").astype(str)):
        np.testing.assert_equal(again(data := load(berlin), values), data.features)


def test_an_ambiguous_order_is_said_and_can_be_settled():
    cells = ["03/04/2021", "05/06/2021", "07/01/2021"]
    (warning,) = (w for w in load(cells).warnings if w.kind == "ambiguous_date")
    assert all(each in warning.message for each in ("'when'", "03/04/2021", "--date_order=mdy"))
    for order, form in (("dmy", "%d/%m/%Y"), ("mdy", "%m/%d/%Y")):
        check(load(cells, date_order=order), [dt.datetime.strptime(cell, form) for cell in cells])
    for moments, form in ((MONTHS, "%m/%d/%Y"), (MONTHS, "%d/%m/%Y"), (DAYS, "%y-%m-%d")):
        data = load([moment.strftime(form) for moment in moments])
        assert data.features["when (trend)"].tolist() == trend(moments)
        assert data.warnings[0].kind == "ambiguous_date"
    with pytest.raises(InputError, match=r"row 4: '13/01/2021' .* month first"):
        load([*cells, "13/01/2021"], date_order="mdy")
    with pytest.raises(InputError, match=r"day first .*row 4.* month first .*row 5"):
        load([*cells, "13/01/2021", "01/13/2021"])


def test_new_rows_are_read_as_the_table_was(caplog):
    data = load([day.strftime("%m/%d/%Y") for day in DAYS])
    march = trend([dt.datetime(2021, 3, 4)])
    for values in (["03/04/2021"], ["2021-03-04"], [44259], [dt.date(2021, 3, 4)]):
        assert again(data, values)["when (trend)"].tolist() == march
    assert again(data, ["04/03/2021"], date_order="dmy")["when (trend)"].tolist() == march
    assert np.isnan(again(data, [None])["when (trend)"]).all()
    assert not caplog.text
    assert again(data, ["04/03/2021", "13/03/2021"])["when (trend)"][0] == march[0]
    assert "can only have the day first" in caplog.text
    again(load(DAYS), ["03/04/2021"])
    assert "ambiguous" in caplog.text
    with pytest.raises(InputError, match="row 1: 12 is not a date"):
        again(data, [12])


def test_each_file_has_its_own_order(tmp_path):
    for name, form in (("us", "%m/%d/%Y"), ("eu", "%d/%m/%Y")):
        rows = (f"{day.strftime(form)},{day.day % 2}\n" for day in DAYS)
        (tmp_path / name).write_text("when,y\n" + "".join(rows))
    check(dataset.load([tmp_path / "us", tmp_path / "eu"], "y"), DAYS * 2)


def test_a_few_cells_that_are_no_dates_count_as_missing():
    data = load([*(day.strftime("%d/%m/%y") for day in DAYS), "31/02/20", "unknown", "NA"])
    np.testing.assert_equal(data.features["when (trend)"], [*trend(DAYS), *[np.nan] * 3])
    assert "row 49: '31/02/20' is not a date, in column 'when'; 2 such" in data.notes[0]


@pytest.mark.parametrize(
    "values",
    [
        [dt.timedelta(minutes=90), dt.timedelta(hours=26), dt.timedelta(seconds=-30)],
        pd.to_timedelta([5400, 93_600, -30], "s").as_unit("ns"),
        np.array([5400, 93_600, -30], "timedelta64[s]"),
        ["1:30:00", "26:00:00", "-0:00:30"],
        ["90:00", "26:00:00", "-0:30"],
        ["1h 30m", "1 day, 2 hours", "-30 sec"],
        ["PT1H30M", "P1DT2H", "-PT30S"],
    ],
)
def test_durations_are_seconds(values):
    data = load(values)
    np.testing.assert_equal(data.features, {"when (seconds)": [5400, 93_600, -30]})
    assert again(data, values[:1])["when (seconds)"].tolist() == [5400]


@pytest.mark.parametrize("form", [dt.datetime.time, "{:%H:%M}".format, "{:%I:%M:%S %p}".format])
def test_times_of_day(form):
    features = load([*map(form, MOMENTS)]).features
    np.testing.assert_allclose(features["when (trend)"], np.array(trend(MOMENTS)) % 1, atol=1e-9)
    assert features["when (hour)"].codes.tolist() == [moment.hour for moment in MOMENTS]


@pytest.mark.parametrize(
    "cells",
    [
        "18-25 26-35 36-45",
        "2010-11 2011-12 2012-13",
        "May June July",
        "20s 30s 40s",
        "1.2.3 1.2.4 2.0.0",
        "08:00-12:00 12:00-16:00",
        "30days 60days never",
        "44259 44260 44300",
        "1:10 1:40 1:80",
        "2019 2020 2021",
        "2020.01 2020.02 2020.03",
        "20200101 20209999 12345678",
    ],
)
def test_what_only_resembles_a_date_is_left_alone(cells):
    assert [*load(cells.split()).features] == ["when"]


def unregistered(ordinals, frequency):
    """Periods, as Arrow shows them in a process where pandas has not registered their type."""
    about = {"name": "pandas.period", "metadata": json.dumps({"freq": frequency})}
    field = pa.field("when", pa.int64(), metadata={f"ARROW:extension:{k}": about[k] for k in about})
    return pa.Table.from_arrays([pa.array(ordinals)], schema=pa.schema([field]))


@pytest.mark.filterwarnings("ignore:.*(BDay|PeriodDtype):FutureWarning")
@pytest.mark.parametrize(
    "unit",
    ["Y", "Y-JUN", "2Y", "Q", "Q-JUN", "M", "W", "W-WED", "B", "D", "h", "min", "s", "ms", "ns"],
)
def test_periods_are_read_as_pandas_writes_them(unit):
    periods = [pd.Period(day, unit) for day in ("1961-03-07 04:05:06", "2021-12-31 23:59:58")]
    series = pd.Series([*periods, None], dtype=pd.PeriodDtype(unit))
    bare = unregistered([*(each.ordinal for each in periods), None], periods[0].freqstr)
    for source in ({"when": series}, pa.table({"when": series}), bare):
        column = sources.read(source, ReadOptions(), [], []).columns["when"]
        assert column.written() == [*map(str, periods), ""]


def test_yearly_periods_are_years_except_to_a_model_of_version_1(tmp_path):
    years = 2000 + np.arange(48) % 12
    periods = pd.Series([pd.Period(str(year), "Y") for year in years])
    data = load(periods)
    np.testing.assert_array_equal(data.features["when"], years)
    np.testing.assert_array_equal(again(data, periods)["when"], years)
    old = Preprocessor({"when": {"mean": 35.0, "scale": 3.0, "flag": False}}, {})
    np.testing.assert_array_equal(read_features({"when": periods}, old)[0]["when"], years - 1970)


def test_a_file_of_periods_is_read_in_a_fresh_process(tmp_path):
    pq.write_table(unregistered([51], "Y-DEC"), tmp_path / "t.parquet")
    code = (
        "import sys\n"
        "from rexjax.io.tables.sources import ReadOptions, read\n"
        "print(read(sys.argv[1], ReadOptions(), [], []).columns['when'].written())"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "t.parquet"], text=True
    )
    assert printed == "['2021']\n"


def zoned(zone):
    return pa.array(MOMENTS, pa.timestamp("s")).cast(pa.timestamp("s", zone))


@pytest.mark.parametrize(
    ("zone", "meant"),
    [
        ("Z", "UTC"),
        ("utc", "UTC"),
        ("+0530", "+05:30"),
        ("-02", "-02:00"),
        ("asia/tokyo", "Asia/Tokyo"),
    ],
)
def test_a_declared_zone_may_be_spelled_loosely(zone, meant):
    data = load(zoned(zone))
    check(data, MOMENTS)
    assert data.reading["times"]["when"]["zone"] == meant


@pytest.mark.parametrize("zone", ["Mars/Olympus", "+25:00", "UTC+2"])
def test_an_unknown_zone_is_named_with_its_column(zone, tmp_path):
    pq.write_table(pa.table({"when": zoned(zone)}), file := tmp_path / "t.parquet")
    for source in (file, pq.read_table(file), {"when": zoned(zone).dictionary_encode()}):
        with pytest.raises(InputError, match=f"column 'when'.*zone '{re.escape(zone)}' is unknown"):
            sources.read(source, ReadOptions(), [], [])


def test_a_moment_beyond_the_calendar_names_its_column():
    with pytest.raises(InputError, match=r"column 'when'.*out of range"):
        load(pa.array([10**13] * 48, pa.timestamp("s")))
