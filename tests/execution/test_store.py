import io
import json
import os
import pickle
import zipfile

import numpy as np
import pytest
import torch

from atlas.errors import InputError
from atlas.execution.store import DamagedResult, Stored, write_result


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.npz"


def test_a_result_comes_back_as_written(path):
    volume = np.arange(24, dtype=np.float32).reshape(2, 3, 4).T
    tensor = torch.ones(2, requires_grad=True)
    nested = {"boxes": [np.array(True), np.zeros((0, 3), np.uint8)], "loss": np.float32(0.5), "name": "é"}
    write_result(path, {"volume": volume, "tensor": tensor, "nested": nested, "none": None, "worst": np.inf})
    stored = pickle.loads(pickle.dumps(Stored.open(path)))
    assert list(stored) == ["volume", "tensor", "nested", "none", "worst"]
    np.testing.assert_array_equal(stored["volume"], volume, strict=True)
    np.testing.assert_array_equal(stored["tensor"], np.ones(2, np.float32), strict=True)
    np.testing.assert_equal(stored["nested"], nested)
    assert stored["volume"].flags.writeable and stored["volume"].flags.c_contiguous
    assert (stored["none"], stored["worst"], stored.get("absent", 7)) == (None, np.inf, 7)


def test_a_failed_write_leaves_nothing(path):
    with pytest.raises(TypeError, match="object"):
        write_result(path, {"fine": np.ones(3), "not": object()})
    assert not list(path.parent.iterdir())


def test_every_truncation_is_noticed(path):
    write_result(path, {"values": np.arange(10)})
    whole = path.read_bytes()
    for length in reversed(range(len(whole))):
        os.truncate(path, length)
        assert not Stored(path).is_intact()


@pytest.mark.parametrize("bits", [0x81, 8, 12, 14])  # the last three also name zip's ways to compress
def test_no_changed_byte_gives_wrong_values(path, bits):
    write_result(path, {"values": np.arange(10), "count": 12345})
    whole, noticed = path.read_bytes(), 0
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ bits]) + whole[place + 1 :])
        try:
            np.testing.assert_equal(dict(Stored(path)), {"values": np.arange(10), "count": 12345})
        except DamagedResult:
            noticed += 1
            assert not Stored(path).is_intact(thorough=True)
    assert noticed > len(whole) / 2


def write_by_hand(path, version):
    array = io.BytesIO()
    np.save(array, np.array([1.5, 2.5], "<f4"))
    index = {"format_version": version, "entries": {"age": 30, "velocity": {"$array": "0.npy"}}}
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("0.npy", array.getvalue())
        archive.writestr("index.json", json.dumps(index))


def test_version_1_stays_readable(path):
    write_by_hand(path, 1)
    np.testing.assert_equal(dict(Stored.open(path)), {"age": 30, "velocity": [1.5, 2.5]})


def test_a_later_version_is_refused(path):
    write_by_hand(path, 2)
    with pytest.raises(InputError, match="later version"):
        Stored.open(path)


@pytest.mark.parametrize("kind", [np.float32, np.float16, np.uint8, bool])
def test_zeros_and_repeats_take_next_to_no_room(path, kind):
    volume = np.zeros((41, 50, 61), kind)
    volume[5:15, 7:30, 9:] = np.random.default_rng(0).uniform(1, 9, (10, 23, 52))
    if volume.dtype.kind == "f":
        volume[0, 0, :3] = np.nan, -np.inf, -1e-6
    write_result(path, {"volume": volume, "again": volume[:], "turned": volume.T})
    stored = Stored.open(path)
    for name, expected in (("volume", volume), ("again", volume), ("turned", volume.T)):
        np.testing.assert_array_equal(stored[name], expected, strict=True)
    assert path.stat().st_size < 2.1 * (volume.size / 8 + np.count_nonzero(volume) * volume.itemsize)


@pytest.mark.parametrize("kind", [bool, np.uint8, np.int16, np.float16, np.float32, np.int64, np.float64])
@pytest.mark.parametrize("share", [0, 0.03, 0.5])
@pytest.mark.parametrize("fill", [0, 1])
def test_a_volume_with_many_zeros_or_ones_takes_less_room_and_keeps_every_bit(path, kind, share, fill):
    random = np.random.default_rng(0)
    values = (
        random.integers(1, 2**62, (31, 29, 27)) if kind is np.int64 else 1 + 99 * random.random((31, 29, 27))
    )
    volume = np.where(random.random(values.shape) < share, values, fill).astype(kind)
    volume[:, 3, 2:21] = volume[-1, -1, -1] = (
        bool(share) != fill
    )  # whole bytes of set bits, and the very last bit
    write_result(path, {"volume": volume})
    np.testing.assert_array_equal(Stored.open(path)["volume"], volume, strict=True)
    assert path.stat().st_size < 0.8 * volume.nbytes
