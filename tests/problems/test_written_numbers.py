"""Numbers in a `.pomdp` file as people and programs write them: with commas, or rounded to just below zero."""

import re

import pytest

import basecamp_dist as bc

MODEL = """states: {states}
actions: 1
observations: 1
start: {start}
T: * identity
O: * uniform
R: * : * : * : * {reward}
"""


def read(tmp_path, states="2", start="uniform", reward="1"):
    (path := tmp_path / "m.pomdp").write_text(MODEL.format(states=states, start=start, reward=reward))
    return bc.read_model(path)


@pytest.mark.parametrize(
    ("reward", "advice"),
    [
        ("6,000", "write '6000' if the comma separates thousands, or '6.000' if it is a decimal comma"),
        ("-12,500", "write '-12500' if the comma separates thousands, or '-12.500' if"),
        ("0,125", "has a decimal comma; write '0.125'"),
        ("1234,567", "has a decimal comma; write '1234.567'"),
        ("1.234,5", "has a decimal comma; write '1234.5'"),
        ("1,234.5", "between its thousands; write '1234.5'"),
        ("1,000,000", "between its thousands; write '1000000'"),
        ("1,2,3", "separate numbers with spaces"),
    ],
)
def test_every_reading_of_a_comma_is_named_and_no_other(tmp_path, reward, advice):
    with pytest.raises(bc.InputError, match=f"line 7: .*{re.escape(advice)}"):
        read(tmp_path, reward=reward)


def test_a_count_with_a_comma_is_not_taken_for_a_name(tmp_path):
    with pytest.raises(bc.InputError, match="line 1: write the number of states without commas"):
        read(tmp_path, states="1,000")


def test_a_probability_that_rounding_left_below_zero_is_zero(tmp_path):
    assert read(tmp_path, start="1.0 -1.1e-16").start.tolist() == [1.0, 0.0]
