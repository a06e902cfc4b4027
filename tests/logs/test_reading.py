"""Logs as people save them give the same rows as a clean one, or a message with the cause."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import CART, ROVER, record, save
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from frtcbf import InputError, Problem
from frtcbf.logs.columns import Columns
from frtcbf.logs.log import read_log
from frtcbf.logs.mistakes import likely_mistake

PROBLEM = Problem(CART.problem)
HEAD = "time,position,speed,force"
ROWS = [f"{k / 50:.2f},{k / 8},{-k / 4},{k % 3}.5" for k in range(30)]


def read(lines, columns=None, problem=PROBLEM, encoding="utf-8"):
    Path("log.csv").write_bytes("\n".join(lines).encode(encoding))
    return read_log(Path("log.csv"), problem, Columns(problem, columns))


def numbers(log):
    (part,) = log.parts
    return np.c_[part.time, part.measured, part.sent(part.time)]


CLEAN = np.array([[k / 50, k / 8, -k / 4, k % 3 + 0.5] for k in range(30)])


def each_row(change):
    return [change(line) for line in (HEAD, *ROWS)]


@pytest.mark.parametrize(
    "lines",
    [
        [HEAD, *ROWS],
        each_row(lambda line: line.replace(",", ";").replace(".", ",")),
        each_row(lambda line: ",".join(f'"{c.replace(".", ",")}"' for c in line.split(","))),
        each_row(lambda line: line.replace(",", "\t") + "\r"),
        each_row(lambda line: line.replace(",", "   ")),
        each_row(lambda line: line.replace(",", " , ") + ","),
        ["Run 7, speed test; by the lab", "", HEAD, "s,m,m/s,N", *ROWS, ",,,", ""],
        ["sep=,", "# " + HEAD, *ROWS[:9], "# a pause", HEAD, *ROWS[9:]],
        [HEAD, *ROWS[:5], ROWS[4], ROWS[6], ROWS[5], *ROWS[7:]],
        [HEAD, *ROWS[::-1]],
        [HEAD, *ROWS, "0.60,3.7"],
        [HEAD + ",note", *(row + ',"a, b"' for row in ROWS)],
        [HEAD, *("2026-03-01T10:00:0" + row.replace(",", "Z,", 1) for row in ROWS)],
        [HEAD, *("177268240" + row for row in ROWS)],
    ],
)
def test_a_file_as_it_was_saved_gives_the_clean_rows(lines):
    assert numbers(read(lines)) == pytest.approx(CLEAN, abs=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(encoding):
    assert numbers(read(["Prüfstand", HEAD, *ROWS], encoding=encoding)) == pytest.approx(CLEAN)


def test_columns_may_have_any_name_and_be_combined():
    lines = ["%t,pos (cm),odom.v[0],f", *ROWS]
    states = {"position": "pos (cm)/1e2", "speed": "-odom.v[0]*cos(0)"}
    columns = {"time": "%t", "states": states, "controls": {"force": "f + f"}}
    assert numbers(read(lines, columns)) == pytest.approx(CLEAN * [1, 0.01, -1, 2])


@pytest.mark.parametrize(
    ("lines", "columns", "words"),
    [
        (["time,position,sped,force", *ROWS], None, "no column 'speed'.*did you mean 'sped'"),
        (["a;b;c", "1;2;3"], None, "no column 'time'.*a, b, c"),
        ([HEAD, *ROWS], {"keep": "speed > 1"}, "keep: no row has speed > 1"),
        ([HEAD, *ROWS], {"keep": "time < 0.1"}, "no 10 rows together"),
        ([HEAD, *ROWS], {"time": "time*1000"}, "20 apart.*seconds"),
        ([HEAD, *ROWS], {"states": {"place": "position"}}, "states.place: unknown key"),
        ([HEAD, *ROWS], {"states": {"speed": "__import__('os')"}}, "no column|unknown"),
        ([HEAD, *ROWS], {"format_version": 2}, "upgrade"),
        ([HEAD, *ROWS, *ROWS], None, "jumps back from 0.58 to 0"),
        ([HEAD, *ROWS[:3], "0.06,fast,1,1", *ROWS[4:]], None, "line 5: 'fast' under 'position'"),
        ([HEAD, *ROWS[:3], '0.06,"1,234",1,1', *ROWS[4:]], None, "one decimal mark"),
        (each_row(lambda line: line.replace(".", ",")), None, "line 2 has 8 cells.*semicolons"),
        (["time,position,speed,force,speed", *ROWS], None, "two columns"),
        ([HEAD, *(row[:3] + row[4:] for row in ROWS)], None, "share their stamp"),
        ([HEAD, *(row.rpartition(",")[0] + "," for row in ROWS)], None, "'force' has no value"),
        ([HEAD], None, "under 10 rows"),
        ([], None, "empty"),
    ],
)
def test_what_is_wrong_is_named(lines, columns, words):
    with pytest.raises(InputError, match=words):
        read(lines, columns)


def test_a_long_gap_parts_a_log_and_a_lost_row_leaves_its_control_in_doubt():
    first, second = read([HEAD, *ROWS[:5], *ROWS[6:12], *ROWS[19:]]).parts
    assert (first.time[-1], second.time[0]) == (0.22, 0.38)
    doubts = first.commands.time - first.commands.earliest
    assert doubts == pytest.approx(0.02 * (first.commands.time == 0.12))


def test_a_blank_is_no_measurement_and_holds_a_control():
    (part,) = read([HEAD, *ROWS[:5], "0.10,,NaN,", "0.11,1,,", *ROWS[6:]]).parts
    assert np.array_equal(part.measured[5], [1, np.nan], equal_nan=True)
    assert part.sent(np.array([0.11])) == 1.5


def test_a_control_that_is_logged_only_when_it_changes_is_held_to_the_end():
    rows = [
        row if k in (2, 3, 4, 17) else row.rpartition(",")[0] + "," for k, row in enumerate(ROWS)
    ]
    (part,) = (log := read([HEAD, *rows])).parts
    assert (len(part), log.rows) == (28, 30)
    assert np.array_equal(part.commands.earliest, part.commands.time)
    assert part.sent(np.array([0.3, 0.58])).ravel().tolist() == [1.5, 2.5]


def test_topics_that_come_in_bursts_have_lost_no_row():
    cells = [row.split(",") for row in ROWS]
    lines = [
        line for t, p, s, f in cells for line in (f"{t},{p},,{f}", f"{t}001,,{s},", f"{t}002,,,{f}")
    ]
    (part,) = read([HEAD, *lines]).parts
    assert (len(part), (part.commands.earliest == part.commands.time).all()) == (60, True)


@given(st.floats(-2.5, 2.5), st.floats(-20, 20))
def test_an_angle_that_wraps_is_unwound(step, start):
    heading, log = start + step * np.arange(20), record(ROVER, 1)
    log["heading"], log["true_heading"] = heading % math.tau - math.tau, heading + 0.01
    problem = Problem(ROVER.problem)
    columns = Columns(problem, {"truth": {"heading": "true_heading"}})
    (part,) = read_log(save(log, Path("log.csv")), problem, columns).parts
    assert np.diff(part.measured[:, 2]) == pytest.approx(step, abs=1e-5)
    assert (part.truth - part.measured)[:, 2] == pytest.approx(0.01, abs=1e-5)


def write_bag(storage):
    store = get_typestore(Stores.ROS2_HUMBLE)
    number, joints, header, stamp = (
        store.types[name.replace("/", "/msg/")]
        for name in (
            "std_msgs/Float64",
            "sensor_msgs/JointState",
            "std_msgs/Header",
            "builtin_interfaces/Time",
        )
    )
    with Writer("bag", version=9, storage_plugin=storage) as bag:
        topics = [
            bag.add_connection(topic, kind.__msgtype__, typestore=store)
            for topic, kind in (("/cart/joints", joints), ("/force", number))
        ]
        for time, position, speed, force in CLEAN:
            state = joints(header(stamp(0, 0), ""), ["rail"], *np.array([[position], [speed], [0]]))
            for topic, message in zip(topics, (state, number(force)), strict=True):
                data = store.serialize_cdr(message, message.__msgtype__)
                bag.write(topic, 1772682400 * 10**9 + round(time * 1e9), data)


@pytest.mark.parametrize("storage", StoragePlugin)
def test_a_bag_gives_the_very_rows_of_its_csv_file(storage):
    write_bag(storage)
    states = {"position": "cart.joints.position[0]", "speed": "cart.joints.velocity[0]"}
    for path in (Path("bag"), *Path("bag").iterdir()):
        found = read_log(path, PROBLEM, Columns(PROBLEM, {"states": states}))
        assert np.array_equal(numbers(found), numbers(read([HEAD, *ROWS])))
    with pytest.raises(InputError, match=r"did you mean 'cart.joints.velocity\[0\]'"):
        read_log(
            path, PROBLEM, Columns(PROBLEM, {"states": states | {"speed": "cart.joints.vel[0]"}})
        )
    with pytest.raises(InputError, match=r"no column 'position'.*cart.joints.\*"):
        read_log(path, PROBLEM, Columns(PROBLEM))


def test_a_folder_that_is_no_bag_is_refused():
    Path("empty").mkdir()
    with pytest.raises(InputError, match=r"cannot read empty.*metadata"):
        read_log(Path("empty"), PROBLEM, Columns(PROBLEM))


@pytest.mark.parametrize(
    ("plant", "factors", "words"),
    [
        (CART, {}, None),
        (ROVER, {}, None),
        (CART, {"force": -1}, "the opposite sign for force;"),
        (CART, {"position": 1000}, "1,000 times too small for position;"),
        (CART, {"position": 7}, "position runs from"),
        (ROVER, {"heading": 180 / math.pi}, "heading"),
        (
            ROVER,
            {"w": 180 / math.pi, "w_command": 180 / math.pi},
            "degrees in place of radians for w, w_command;",
        ),
        (ROVER, {"y": -1}, "opposite sign for y;"),
    ],
)
def test_a_wrong_unit_or_sign_is_named(plant, factors, words):
    log, problem = record(plant, 20), Problem(plant.problem)
    log |= {name: factor * log[name] for name, factor in factors.items()}
    found = likely_mistake(problem, read_log(save(log, Path("a.csv")), problem, Columns(problem)))
    assert found is None if words is None else re.search(words, found), found
