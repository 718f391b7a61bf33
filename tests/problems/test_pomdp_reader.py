import codecs
import gzip
import re
import tracemalloc
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from basecamp_dist.problems.load import read_model
from basecamp_dist.problems.models.builtin import tiger
from basecamp_dist.problems.models.pomdp.reader import parse_pomdp
from basecamp_dist.problems.models.pomdp.writer import format_pomdp
from basecamp_dist.problems.models.tabular import TabularModel
from storage.errors import InputError
from tests.problems.dense import random_arrays, tables

TIGER = """\
# Two doors
discount: 0.95
values: reward
states: tiger-left tiger-right
actions: listen open-left open-right
observations: tiger-left tiger-right
start: 0.5 0.5
T: * uniform
T: listen identity
O: * uniform
O: listen
0.85 0.15
0.15 0.85
R: * : * : * : * 10
R: listen : * : * : * -1
R: open-left : tiger-left : * : * -100
R: open-right : tiger-right : * : * -100
"""
THREE = "states: a b c\nactions: go\nobservations: x y\nT: * identity\nO: * uniform\n"
quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def edited(old, new):
    assert old in TIGER
    return TIGER.replace(old, new, 1)


SAME = {
    "clean": TIGER,
    "byte-order mark": codecs.BOM_UTF8 + TIGER.encode(),
    "mark before a keyword": "\ufeff" + TIGER.partition("\n")[2],
    "utf-16": TIGER.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TIGER.encode("utf-16-be"),
    "utf-16 unmarked": TIGER.encode("utf-16-le"),
    "utf-16 big-endian unmarked": TIGER.encode("utf-16-be"),
    "utf-32": TIGER.encode("utf-32"),
    "latin-1 comment": edited("Two doors", "deux portes, \xe9t\xe9\x85 T: 1").encode("latin-1"),
    "crlf": TIGER.replace("\n", "\r\n"),
    "cr": TIGER.replace("\n", "\r"),
    "dos end of file": TIGER + "\x1a",
    "tabs": TIGER.replace(" ", "\t"),
    "no-break spaces": TIGER.replace(" ", "\xa0"),
    "latin-1 no-break spaces": TIGER.replace(" ", "\xa0").encode("latin-1"),
    "tight colons": re.sub(" *: *", ":", TIGER),
    "loose colons": TIGER.replace(":", " \n : \n"),
    "one line": TIGER.partition("\n")[2].replace("\n", " "),
    "upper case": re.sub("discount|values|reward|states|start|uniform|identity", lambda m: m[0].upper(), TIGER),
    "lower case": TIGER.lower(),
    "header reversed": "\n".join(TIGER.split("\n")[6::-1] + TIGER.split("\n")[7:]),
    "header last": "\n".join(TIGER.split("\n")[7:] + TIGER.split("\n")[:7]),
    "values: rewards": edited("reward", "rewards"),
    "no values": edited("values: reward", ""),
    "no start": edited("start: 0.5 0.5", ""),
    "spellings of numbers": edited("0.5 0.5", ".5 5e-1").replace("* 10", "* +10.").replace("-100", "\u22121E+2"),
    "colon before a number": TIGER.replace("* -", "* : -"),
    "colon before a matrix": edited("O: listen", "O: listen :"),
    "colon before a shorthand": edited("listen identity", "listen : identity"),
    "colon before a row": edited("O: listen\n0.85 0.15\n", "O: listen : 0 : 0.85 0.15\nO: listen : 1 "),
    "indices for names": edited("R: open-left : tiger-left", "R: 1 : 0"),
    "comments inside a matrix": edited("0.85 0.15", "0.85 # right: mostly\n 0.15#wrong"),
    "reset": edited("T: * uniform", "T: * : * reset"),
    "costs": re.sub(r"\* (-?)(1\d*)", lambda m: f"* {'' if m[1] else '-'}{m[2]}", edited("reward", "cost")),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_variants_give_the_same_model(text):
    assert parse_pomdp(text) == tiger()


def test_no_discount_means_one():
    assert parse_pomdp(edited("discount: 0.95", "")).discount == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "latin-1"])
def test_names_beyond_ascii(encoding):
    model = parse_pomdp(TIGER.replace("listen", "écouter").encode(encoding))
    assert model.action_names[0] == "écouter" and (model.sensor != tiger().sensor).nnz == 0


def test_composed_and_decomposed_accents_are_one_name():
    text = TIGER.replace("listen", "écouter").replace("écouter", unicodedata.normalize("NFD", "écouter"), 1)
    assert parse_pomdp(text).action_names[0] == "écouter"


def test_names_may_be_spelt_like_keywords():
    model = parse_pomdp(
        "states: start T\nactions: reset R\nobservations: o uniform\nstart: T\n"
        "T: * identity\nT: reset : T : start 1\nT: reset : T : T 0\nO: * : * : uniform 1\nR: R : start : start : * 3"
    )
    assert model.start.tolist() == [0, 1]
    assert tables(model)[0].tolist() == [[[1, 0], [1, 0]], [[1, 0], [0, 1]]]
    assert model.mean_reward.tolist() == [[[0, 0], [3, 0]]]


def test_numeric_names_are_never_indices():
    text = "states: 1 2 3\nactions: 1\nobservations: 1\nT: * identity\nO: * uniform\n"
    assert parse_pomdp(text + "start: 1").start.tolist() == [1, 0, 0]
    with pytest.raises(InputError, match="unknown state '0'"):
        parse_pomdp(text + "R: * : 0 : * : * 1")


@pytest.mark.parametrize(
    ("line", "weights"),
    [
        ("start: uniform", [1, 1, 1]),
        ("start: b", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: a c", [1, 0, 1]),
        ("start: c b a", [1, 1, 1]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: 0.333 0.333 0.333", [1, 1, 1]),
        ("start: 0.33 0.33 0.33", [1, 1, 1]),
        ("start: 0.666 0.333 0", [2, 1, 0]),
        ("start include: a 1", [1, 1, 0]),
        ("Start  EXCLUDE : b", [1, 0, 1]),
    ],
)
def test_forms_of_start(line, weights):
    np.testing.assert_allclose(parse_pomdp(THREE + line).start, np.divide(weights, sum(weights)))


def test_rounded_rows_are_renormalised():
    np.testing.assert_allclose(tables(parse_pomdp(THREE + "T: go : a 0.333 0.333 0.333"))[0][0, 0], 1 / 3)


def test_identity_for_one_row_and_for_observations():
    model = parse_pomdp("states: 2 actions: 1 observations: 2 T: * uniform T: 0 : 1 identity O: 0 identity")
    assert [table.tolist() for table in tables(model)[:2]] == [[[[0.5, 0.5], [0, 1]]], [[[1, 0], [0, 1]]]]


FAULTS = [
    (edited("0.15 0.85", "0.15 0.75"), 13, "action 'listen' and next state 'tiger-right' sum to 0.9, not 1"),
    (edited("0.85 0.15", "0.85 0.14"), 12, "sum to 0.99,"),
    (TIGER + "T: listen : 0 : 1 0.5", 18, "action 'listen' and state 'tiger-left' sum to 1.5"),
    (edited("T: * uniform", ""), 17, "action 'open-left' and state 'tiger-left' are all zero or missing"),
    (edited("0.15 0.85", "-0.15 1.15"), 13, "-0.15 is negative"),
    (edited("0.15 0.85", "nan 0.85"), 13, "'nan' is not finite"),
    (edited("-100", "-inf"), 16, "not finite"),
    (edited("-100", "1e999"), 16, "not finite"),
    (edited("-100", "1e300"), 16, "rewards must be at most"),
    (edited("-100", "1_00"), 16, "expected a number"),
    (edited("R: listen", "R: lisen"), 15, "unknown action 'lisen'; did you mean 'listen'?"),
    (edited("R: listen", "R: LISTEN"), 15, "did you mean 'listen'?"),
    (edited("R: listen", "R: 3"), 15, "numbered 0 to 2"),
    (edited("R: listen", "R: \x9b2J"), 15, r"'\x9b2J'"),
    (edited("0.5 0.5", "tiger-lft"), 7, "did you mean 'tiger-left'?"),
    (edited("open-right", "listen"), 5, "duplicate action name 'listen'"),
    (edited("listen open-left", "listen, open-left,"), 5, "separate names with spaces"),
    (edited("0.15 0.85", "0.15"), 11, "matrix is too short: it needs 4 numbers (2 x 2), and has 3"),
    (edited("0.15 0.85", "0.15 0.85 0"), 11, "too long"),
    (edited("* 10", "*"), 14, "entry is too short"),
    (edited("identity", "identiy"), 9, "did you mean 'identity'?"),
    (edited("identity", "identity 1"), 9, "nothing may follow"),
    (edited("O: * uniform", "O: * reset"), 10, "transitions only"),
    (edited("discount", "discont"), 2, "unknown keyword 'discont'; did you mean 'discount'?"),
    (edited("actions", "action"), 5, "unknown keyword 'action'; did you mean 'actions'?"),
    (edited("R: listen", "Q: listen"), 15, "unknown keyword 'Q'"),
    (edited("O: * uniform", "Obs: * uniform"), 10, "unknown keyword 'Obs'"),
    (edited("start:", "start includes:"), 7, "did you mean 'start include'?"),
    (edited("start: 0.5 0.5", "start uniform"), 7, "expected a colon after 'start'"),
    ("states: 2\nstray words\nactions: 1\nobservations: 1", 2, "unknown keyword 'stray'"),
    (edited("0.85 0.15", "0,85 0,15"), 12, "decimal comma; write '0.85'"),
    (edited("0.95", "0,95"), 2, "decimal comma"),
    (edited("0.5 0.5", "0,5 0,5"), 7, "decimal comma"),
    (edited("0.85 0.15", "0.85, 0.15"), 12, "separate numbers with spaces"),
    (edited("0.5 0.5", "0 0"), 7, "start probabilities are all zero"),
    (edited("0.5 0.5", "0.5 0.4"), 7, "sum to 0.9"),
    (THREE + "start: 1 0", 6, "start needs 3 probabilities, found 2"),
    (THREE + "start exclude: *", 6, "excludes every state"),
    (THREE + "O: go identity", 6, "as many observations as states"),
    (edited("0.95", "1.5"), 2, "between 0 and 1"),
    (edited("reward", "profit"), 3, "'reward' or 'cost'"),
    (edited("reward", ""), 3, "nothing follows 'values:'"),
    (TIGER + "discount: 0.9", 18, "given twice; the first is on line 2"),
    (edited("tiger-left tiger-right", "0"), 4, "whole number from 1 up"),
    ("states: 2000000000", 1, "2,000,000,000 states; the limit is 2,000,000"),
    ("states: 2000000\nactions: 10000\nobservations: 2", 2, "the limit is 20,000,000"),
    ("<?xml version='1.0'?><pomdpx/>", 1, "XML"),
    (bytes(range(256)), 1, "binary"),
    (gzip.compress(TIGER.encode(), mtime=0), 1, "compressed"),
    (TIGER.replace("\n", "\r").replace("-100", "x").encode("utf-16"), 16, "found 'x'"),
    ("", None, "the file is empty"),
    ("# nothing\n\n", None, "the file is empty"),
    ("states: 2\nactions: 2", None, "no 'observations:' line"),
    ("states: 100000 actions: 2 observations: 1 T: * uniform", None, "20,000,000,000 entries; the limit is"),
]


@pytest.mark.parametrize(("text", "line", "cause"), FAULTS, ids=[cause for *_, cause in FAULTS])
def test_faults_name_the_file_line_and_cause(text, line, cause):
    with pytest.raises(InputError) as caught:
        parse_pomdp(text, "my.pomdp")
    assert str(caught.value).startswith(f"my.pomdp, line {line}: " if line else "my.pomdp: ")
    assert cause in str(caught.value) and str(caught.value).isprintable()


def test_wildcards_cost_no_more_than_their_nonzero_entries():
    text = """states: 100000 actions: 2 observations: 50000 start: 7
        T: * uniform  T: * : * : * 0  T: 0 identity  T: 1 : * reset
        O: * uniform  O: * : * : * 0  O: * : * : 5 1
        R: * : * : * : * -1  R: 1 : * : 7 : 5 4"""
    tracemalloc.start()
    model = parse_pomdp(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.moves.nnz == model.sensor.nnz == 200_000 and peak < 400 * 200_000
    assert model.mean_reward.mean(axis=2).tolist() == [[-1, 4]]


@quick
@given(st.integers(0, 2**32))
def test_overriding_matches_dense_assignment(seed):
    rng = np.random.default_rng(seed)
    actions, states, observations = rng.integers(1, 4), rng.integers(1, 5), rng.choice([1, 2, 3, 20])
    lines = [f"states: {states} actions: {actions} observations: {observations}"]

    def assign(key, table, index, values):
        names = " : ".join("*" if i is None else str(i) for i in index)
        lines.append(f"{key}: {names} {' '.join(map(repr, np.ravel(values).tolist()))}")
        table[tuple(slice(None) if i is None else i for i in index)] = values

    shapes = {"T": (states,), "O": (observations,), "R": (states, observations)}
    expected = {key: np.zeros((actions, states, *rest)) for key, rest in shapes.items()}
    for key in rng.choice(list(shapes), 25):
        table = expected[key]
        given = rng.integers(1 + (key == "R"), table.ndim + 1)
        index = [None if rng.random() < 0.4 else rng.integers(n) for n in table.shape[:given]]
        assign(key, table, index, rng.integers(3, size=table.shape[given:]) / 64)
    for key in "TO":
        for action, state in np.ndindex(actions, states):
            assign(key, expected[key], [action, state, 0], 1 - expected[key][action, state, 1:].sum())
    possible = expected["T"][..., None] * expected["O"][:, None] > 0
    found = tables(parse_pomdp("\n".join(lines)))
    for table, wanted in zip(found, (expected["T"], expected["O"], expected["R"] * possible), strict=True):
        np.testing.assert_array_equal(table, wanted)


names = st.none() | st.lists(
    st.from_regex(r"[a-nt][a-z0-9_-]{0,2}", fullmatch=True), min_size=4, max_size=4, unique=True
)


@quick
@given(
    st.integers(0, 2**32),
    st.tuples(*[st.integers(1, 4)] * 3),
    st.tuples(*[st.booleans()] * 2),
    st.floats(0, 1),
    st.sampled_from([1, 1e-30, 1e30]),
    names,
)
def test_writing_and_reading_changes_nothing(seed, sizes, depends, discount, scale, names):
    states, actions, observations = sizes
    shape = (actions, states, states if depends[0] else 1, observations if depends[1] else 1)
    model = TabularModel(
        **random_arrays(seed, *sizes) | {"reward": None},
        discount=discount,
        outcome_reward=np.random.default_rng(seed).integers(-1, 2, shape) * scale / 3,
        state_names=names and names[:states],
        action_names=names and names[:actions],
        observation_names=names and names[:observations],
    )
    text = format_pomdp(model)
    assert parse_pomdp(text) == model and not re.search(r" -?[\d.]+e", text)


def test_the_writer_keeps_awkward_text_in_comments():
    arrays = random_arrays(0)
    model = TabularModel(**arrays, action_names=["go left\nT: 0", "reset"])
    text = format_pomdp(model, "first\rstates: 9")
    assert parse_pomdp(text) == TabularModel(**arrays) and "# action 1 is reset" in text


def test_the_writer_refuses_time_varying_models():
    with pytest.raises(InputError, match="time-varying"):
        format_pomdp(TabularModel(**random_arrays(0, steps=(2,))))


def test_the_examples():
    folder = Path(__file__).parents[2] / "examples"
    corridor, machine = read_model(folder / "corridor.pomdp"), read_model(folder / "machine.pomdp")
    assert corridor.mean_reward[0, 2].tolist() == [0, 0, 10, 0, 0, -10]
    assert tables(corridor)[0][2, 2].tolist() == corridor.start.tolist() == [0.5, 0, 0, 0.5, 0, 0]
    np.testing.assert_allclose(machine.mean_reward[0, :, 2], [0.05 - 2 * 0.75, -6])
