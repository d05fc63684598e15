"""GGUF's quantized types against the gguf package's dequantization, and GGUF files that come in parts."""

import shutil

import gguf
import pytest
import torch

from tests.quantized import random_blocks, write_mixed_gguf
from xgpt import InvalidRequest
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.gguf.formats import NATIVE_FORMATS
from xgpt.checkpoints.locate import local_files
from xgpt.core.tensors import tensors, whole
from xgpt.stages.model.gguf_blocks import gguf_matrix
from xgpt.stages.model.weights import checkpoint_weights


@pytest.mark.parametrize("name", NATIVE_FORMATS)
def test_a_native_type_keeps_its_very_weights_and_nearly_its_size(name):
    rows = random_blocks(name, 5, 768)
    expected = torch.from_numpy(gguf.dequantize(rows, gguf.GGMLQuantizationType[name]))
    matrix = gguf_matrix(name, rows, 768)
    assert torch.equal(matrix.dequantize(), expected)
    assert torch.equal(matrix.compact_copy(torch.device("cpu")).dequantize(), expected)
    assert rows.shape[1] <= matrix.format.row_bytes(768) <= 1.03 * rows.shape[1]


def test_each_tensor_is_held_by_its_own_type_and_other_types_at_8_bits(mixed_gguf):
    spec = open_checkpoint(mixed_gguf).spec
    assert spec.format_of("embedding.weight", None).name == "Q6_K"
    assert [spec.format_of("down.weight", layer).bits for layer in range(4)] == [6, 4, 5, 8]
    assert spec.format_of("down.weight", 3).name == "Q2_K as int8"
    assert spec.format_of("query.weight", 3) is None


@pytest.fixture
def parts(tmp_path):
    write_mixed_gguf(tmp_path / "m[1].gguf", split_max_tensors=15, small_first_shard=True)
    return sorted(tmp_path.iterdir())


def test_a_split_file_is_read_through_its_first_part(mixed_gguf, parts):
    split, single = open_checkpoint(parts[0]), open_checkpoint(mixed_gguf)
    assert (len(parts), split.spec) == (4, single.spec)
    assert split.weight_files() == parts[1:]
    assert set(local_files(str(parts[0]))) == set(parts)
    for role, layer, _ in tensors(split.spec, whole(split.spec)):
        pair = [checkpoint_weights(checkpoint)(role, layer, 0) for checkpoint in (split, single)]
        assert torch.equal(*(weight if torch.is_tensor(weight) else weight.dequantize() for weight in pair))


def test_a_part_that_is_not_the_first_or_is_missing_or_misplaced_is_named(parts):
    with pytest.raises(InvalidRequest, match="later part of a split GGUF file"):
        open_checkpoint(parts[1])
    with pytest.raises(InvalidRequest, match=r"its name must end in -00001-of-00004\.gguf"):
        open_checkpoint(shutil.copy(parts[0], parts[0].with_name("renamed.gguf")))
    parts[3].write_bytes(parts[3].read_bytes()[:-100])
    with pytest.raises(InvalidRequest, match=r"00004-of-00004\.gguf is cut short"):
        open_checkpoint(parts[0])
    parts[2].replace(parts[1])
    with pytest.raises(InvalidRequest, match="is not part 2 of 4"):
        open_checkpoint(parts[0])
    parts[1].unlink()
    with pytest.raises(InvalidRequest, match=r"00002-of-00004\.gguf is missing"):
        open_checkpoint(parts[0])
