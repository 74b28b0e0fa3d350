"""Damaged, stray and oversized batches."""

import io
import zipfile

import numpy as np
import pytest

from gym_resetting import load_sweep
from gym_resetting.learners.curves import Curves
from gym_resetting.sweeps.store import Store, pack
from tests.helpers import quick_sweep, same_numbers


def test_no_flipped_bit_in_the_header_of_a_large_array_gets_through(tmp_path):
    curves, store = Curves.blank(16, 500), Store(tmp_path, "f", checkpoints=500)
    for array in curves.arrays().values():
        array[:] = np.random.default_rng(0).integers(40, 5000, array.shape)
    store.add("none", 1, range(16), pack("f", "none", 1, range(16), curves))
    (path,) = tmp_path.rglob("*.npz")
    sound = path.read_bytes()
    start = zipfile.ZipFile(io.BytesIO(sound)).infolist()[2].header_offset + 60
    for at in range(start, start + 200):
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 1 << at % 8]) + sound[at + 1 :])
        for _, found in store.batches("none", 1):
            np.testing.assert_equal(found.arrays(), curves.arrays())


@pytest.mark.filterwarnings("error")
def test_stray_files_are_ignored_and_left_alone(tmp_path):
    before = quick_sweep(out=tmp_path / "a")
    quick_sweep(out=tmp_path / "other", gamma=0.5)
    folder, foreign = (next(tmp_path.glob(f"{name}/batches/none*")) for name in ("a", "other"))
    strays = [folder / name for name in ("._0-1.npz", ".DS_Store", "0-1 copy.npz", "0-1 (1).npz")]
    for stray in strays:
        stray.write_bytes((foreign / "0-1.npz").read_bytes() if " " in stray.name else b"junk")
    assert same_numbers(before, load_sweep(tmp_path / "a"))
    assert same_numbers(before, quick_sweep(out=tmp_path / "a"))
    assert all(stray.exists() for stray in strays)


def test_a_batch_that_would_unpack_to_more_than_its_sweep_holds_is_not_read():
    store = Store(None, "f", checkpoints=10)
    store.add("none", 1, range(1), pack("f", "none", 1, range(1), Curves.blank(1, 10)))
    store.add("none", 1, range(1, 2), pack("f", "none", 1, range(1, 2), Curves.blank(1, 100_000)))
    assert [seeds.tolist() for seeds, _ in store.batches("none", 1)] == [[0]]
    assert [path.name for path in store.damaged] == ["1-1.npz"]
