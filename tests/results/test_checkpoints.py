import numpy as np
import pytest
from upath import UPath

from distmark.errors import DistmarkError
from distmark.results import checkpoints
from distmark.results.batch import Batch, CellKey, CellRecord
from distmark.results.checkpoints import adopt_keys, cell_folder, load_cell, save_batch, saved_draws

CELL = CellKey("m", "food", 2000, 2004, (2002,))
RECORD = CellRecord("ok", 10, 2, ["weak"], {"strength": None}, {}, [{"m": 0.5, "chosen": True}])


def batch(draws, device="cpu"):
    numbers = np.array(draws)
    return Batch(
        cell=CELL,
        draws=numbers,
        ok=numbers != 3,
        terms=("m",),
        estimates=numbers[:, None] / 7,
        sum_names=("sales",),
        sums=numbers[:, None, None] * 2.0,
        device=device,
        seconds=1.0,
        record=RECORD if 0 in draws else None,
    )


@pytest.fixture
def out(tmp_path):
    adopt_keys(UPath(tmp_path), {"m": "key"})
    return UPath(tmp_path)


def test_overlapping_batches_join_into_each_draw_once(out):
    for each in (batch(range(2, 9), "gpu"), batch(range(4)), batch(range(1))):
        save_batch(cell_folder(out, "key", CELL), each)
    joined, expected = load_cell(out, CELL, 6), batch(range(7))
    for name in ("draws", "ok", "estimates", "sums"):
        np.testing.assert_array_equal(getattr(joined, name), getattr(expected, name))
    assert (joined.record, joined.terms, joined.device) == (RECORD, ("m",), "cpu+gpu")


def test_a_gap_is_an_error(out):
    for draws in (range(2), range(3, 9)):
        save_batch(cell_folder(out, "key", CELL), batch(draws))
    with pytest.raises(DistmarkError, match="Draws are missing"):
        load_cell(out, CELL, 5)


def test_a_late_batch_under_an_old_key_is_never_read(out):
    adopt_keys(out, {"m": "newer"})
    save_batch(cell_folder(out, "key", CELL), batch(range(3)))
    with pytest.raises(DistmarkError, match="Draws are missing"):
        load_cell(out, CELL, 2)


def test_a_flipped_byte_or_another_format_does_not_count_as_saved(out, monkeypatch):
    folder = cell_folder(out, "key", CELL)
    save_batch(folder, batch(range(500)))
    (file,) = folder.iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    save_batch(folder, batch(range(500, 502)))
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION", 2)
        save_batch(folder, batch(range(502, 504)))
    assert saved_draws(folder, CELL) == {500, 501}
