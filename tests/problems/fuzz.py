"""Feeds the model readers damaged files, under caps on memory and time. Each must give a model or an InputError.

python -m tests.problems.fuzz pomdp|pomdpx|npz CASES [SEED]
"""

import gzip
import io
import json
import logging
import random
import re
import resource
import signal
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

from basecamp_dist.problems.load import read_model
from storage.errors import InputError
from tests.problems.dense import random_arrays

MAX_BYTES, MAX_SECONDS = 2**30, 10  # beyond what the imports took; of processor time for one file
TEXTS = [path.read_text() for path in sorted((Path(__file__).parents[2] / "examples").glob("*.pomdp"))]
TEXTS += [
    "states: 3 actions: 2 observations: 3 values: cost\nstart exclude: 1\nT: * identity\nT: 0 : 1 reset\n"
    "O: * uniform\nO: 1 : 2\n0.5 0.25 0.25\nR: * : * : * : * 1\nR: 0 : 1\n1 2 3 4 5 6 7 8 9\nR: 1 : 0 : 2 4 5 6\n"
]
ROVER = (Path(__file__).parents[2] / "examples" / "rover.pomdpx").read_text()
WORDS = (
    "* : # \n \0 é ٣ ² - + . e 0 1 2 -1 0.5 1e308 1e999 1e-999 nan inf 1_0 0x1 300 99999999999 T: O: R: states: "
    f"actions: observations: start: discount: values: include exclude uniform identity reset {'9' * 5000}"
).split(" ")
NUMBERS = [0, -1, 0.5, 2, 1e-320, 1e19, 1e308, np.inf, np.nan]
TYPES = ["?", "i1", "u8", ">i4", "f2", "g", "c8", "U3", "S2", "V4", "m8[s]", "i4,f4", "O"]
SHAPES = ["()", "(0,)", "(-1,)", "(True,)", "(1000000000,)", "(99999, 99999)", f"({2**64},)", f"(0, {2**40})", "3"]


def damaged_bytes(data, rng):
    at = rng.randrange(len(data) + 1)
    noise = rng.choice([rng.randbytes(1), rng.randbytes(4), b"\xff" * 4, b"\0" * 4])
    return rng.choice([data[:at], data[:at] + noise + data[at:], *[data[:at] + noise + data[at + len(noise) :]] * 4])


def pomdp(rng):
    words = re.findall(r"\n|:|[^\s:]+", re.sub("#.*", "", rng.choice(TEXTS)))
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, other = rng.randrange(len(words) + 1), rng.randrange(len(words) + 1)
        words[at : at + rng.choice([0, 1, 1, 4])] = rng.choice([[], [rng.choice(WORDS)], words[other : other + 8]])
    data = " ".join(words).encode(rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-16", "utf-32"]))
    return damaged_bytes(data, rng) if rng.random() < 0.2 else data


def pomdpx(rng):
    """With nothing fully observed, so that what is read has tables to check."""
    words = re.findall(r"<[^>]*>|[^\s<]+", ROVER.replace(' fullyObs="true"', ""))
    texts = [i for i, word in enumerate(words) if word[0] != "<"]
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.choice(texts) if rng.random() < 0.8 else rng.randrange(len(words))
        words[at] = rng.choice(["", rng.choice(WORDS), rng.choice("*-"), words[rng.choice(texts)], words[at] * 2])
    text = " ".join(words)
    if rng.random() < 0.3:  # move, repeat or drop a whole element
        tag = rng.choice(["Entry", "CondProb", "Func", "StateVar", "ObsVar", "Parent", "ValueEnum"])
        found = re.findall(f"<{tag}[ >].*?</{tag}>", text) or [""]
        other = f"<NumValues>{rng.choice([0, 1, 2, 3, 2000, 2000000])}</NumValues>" * (tag == "ValueEnum")
        text = text.replace(rng.choice(found), rng.choice([other, rng.choice(found), rng.choice(found) * 2]), 1)
    data = text.encode(rng.choice(["utf-8"] * 5 + ["utf-8-sig", "utf-16"]))
    data = gzip.compress(data, mtime=0) if rng.random() < 0.2 else data
    return damaged_bytes(data, rng) if rng.random() < 0.2 else data


def damaged_array(array, rng):
    match rng.randrange(5):
        case 0:
            return np.resize(array, [rng.choice([0, 1, 2, 2, 3, 3]) for _ in range(rng.randrange(6))])
        case 1:
            return rng.choice([array.T, array[None], np.stack([array] * 3), array.ravel()])
        case 2 if array.dtype == float:
            return array.astype(rng.choice(TYPES))
        case 3 if array.dtype == float and array.size:
            array = array.copy()
            array.flat[rng.choice([rng.randrange(array.size), slice(None)])] = rng.choice(NUMBERS)
            return array
    return np.zeros(array.shape, rng.choice(TYPES))


def damaged_header(array, rng):
    """A header that promises other data than follows it."""
    kind, shape = rng.choice([array.dtype.str, "U0", "V0", "U99999999", "?"]), rng.choice([*SHAPES, array.shape])
    header = f"{{'descr': '{kind}', 'fortran_order': False, 'shape': {shape}}}\n".encode()
    return b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little") + header + array.tobytes()


def npz(rng):
    extras = {"discount": 0.9, "horizon": 3.0, "outcome_reward": np.ones((2, 1, 3, 1)), "action_names": ["a", "b"]}
    arrays = {key: np.asarray(value) for key, value in (random_arrays(0, 3, 2, 3) | extras).items()}
    level, keys = rng.choice(["array", "array", "header", "member", "archive"]), rng.sample(list(arrays), 2)
    with zipfile.ZipFile(file := io.BytesIO(), "w", rng.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])) as archive:
        for key, array in arrays.items():
            hit = level if key == keys[0] or (key == keys[1] and rng.random() < 0.3) else None
            with warnings.catch_warnings(action="ignore"):
                np.save(member := io.BytesIO(), damaged_array(array, rng) if hit == "array" else array)
            data = damaged_header(array, rng) if hit == "header" else member.getvalue()
            entry = zipfile.ZipInfo(f"{key}.npy")  # with a fixed date, so that a seed gives the same bytes
            archive.writestr(entry, damaged_bytes(data, rng) if hit == "member" else data, archive.compression)
    return damaged_bytes(file.getvalue(), rng) if level == "archive" else file.getvalue()


class TooSlow(BaseException):
    """Not an Exception, which a reader might catch."""


def too_slow(*_):
    raise TooSlow


def outcome(path):
    signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)
    try:
        model = read_model(path)
        sound = np.allclose(model.moves.sum(axis=1), 1) and np.isclose(model.start.sum(), 1)
        return "read" if sound and np.isfinite(model.mean_reward).all() else "unsound model"
    except InputError as error:
        is_clear = str(error).startswith(str(path)) and len(str(error)) < 600 and "allocate" not in str(error)
        return "refused" if is_clear else f"unclear message: {str(error)[-200:]}"
    except (Exception, TooSlow) as error:
        return repr(error)[:200]
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main(kind, cases, seed=0):
    taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (taken + MAX_BYTES,) * 2)
    signal.signal(signal.SIGPROF, too_slow)
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    counts, faults = Counter(), {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"model.{kind}")
        for case in range(int(seed), int(seed) + int(cases)):
            path.write_bytes({"pomdp": pomdp, "pomdpx": pomdpx, "npz": npz}[kind](random.Random(case)))
            if (found := outcome(path)) not in ("read", "refused"):
                faults.setdefault(found, case)
                found = "failed"
            counts[found] += 1
    print(json.dumps({**counts, "first_seed_of_each_fault": faults}, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
