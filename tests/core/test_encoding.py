import contextlib
import math
import random
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from core import Iterates, Model, StateError, _kernel
from tests import data


def saved(**settings):
    model = Model(**settings)
    model.update(*data.rows(settings.get("loss"), 1100))
    return model.to_bytes()


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def test_every_flipped_byte_and_every_cut_is_refused():
    state = saved()
    for i in range(len(state)):
        for damaged in (state[:i], state[:i] + bytes([state[i] ^ 16]) + state[i + 1 :]):
            with pytest.raises(StateError):
                Model.from_bytes(damaged)


def test_a_newer_format_says_to_upgrade():
    state = saved()
    with pytest.raises(StateError, match="format 4, from a newer release"):
        Model.from_bytes(sealed(state[:4] + b"\4\0" + state[6:-4]))


def test_one_kind_of_estimator_does_not_open_as_the_other():
    with pytest.raises(StateError, match="this kind of estimator"):
        Iterates.from_bytes(saved())


@pytest.mark.parametrize("settings", data.VARIANTS.values(), ids=data.VARIANTS)
def test_nonsense_behind_a_valid_checksum_neither_crashes_nor_hangs(settings):
    rng, state = random.Random(0), saved(**settings)
    rows, opened = data.rows(settings.get("loss"), 1000), 0
    for _ in range(40):
        body = bytearray(state[:-4])
        for _ in range(rng.choice([1, 5])):
            body[rng.randrange(rng.choice([24, 800, len(body)]))] = rng.choice([0, 127, 255])
        with contextlib.suppress(StateError):
            model = Model.from_bytes(sealed(body))
            opened += 1
            with contextlib.suppress(ValueError):
                model.update(*rows)
            assert model.result().n == model.n
    assert 0 < opened < 40


NUMBERS = st.sampled_from([0.0, -0.0, 1.0, math.nan]) | st.floats()
RUNS = st.tuples(NUMBERS, st.sampled_from([1, 1, 1, 2, 3, 65_535, 65_536, 140_000]))


@given(st.lists(st.lists(RUNS, max_size=6), max_size=3))
def test_packed_arrays_come_back_bit_for_bit(runs):
    arrays = [np.concatenate([[], *(np.full(n, x) for x, n in each)]) for each in runs]
    found = _kernel.unpack(_kernel.pack(arrays))
    assert [each.tobytes() for each in found] == [each.tobytes() for each in arrays]


def test_packed_arrays_have_the_documented_layout():
    packed = _kernel.pack([np.array([0, 0, 0, 1.5, 0, 2, 0, 0]), np.empty(0)])
    assert packed == struct.pack("<I HH3d HH I", 8, 3, 3, 1.5, 0, 2, 2, 0, 0)


@pytest.mark.parametrize(
    ("packed", "problem"),
    [
        (struct.pack("<I", 2**32 - 1), "larger than any model"),
        (_kernel.pack([np.zeros(3_000_000)]) * 2, "larger than any model"),
        (bytes(4 * 100_000), "larger than any model"),
        (struct.pack("<IHH", 5, 6, 0), "more numbers than it says"),
        (struct.pack("<IHH2d", 5, 4, 2, 1, 1), "more numbers than it says"),
        (struct.pack("<IHHd", 5, 0, 5, 1), "cut short"),
        (struct.pack("<IHH", 5, 4, 0), "cut short"),
        (b"\1\0", "cut short"),
    ],
    ids=range(8),
)
def test_impossible_sizes_are_refused(packed, problem):
    with pytest.raises(StateError, match=problem):
        Model.from_bytes(sealed(Model().to_bytes()[:-4] + packed))
