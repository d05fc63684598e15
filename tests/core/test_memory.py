import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.families import FAMILIES, random_model
from tests.support import make_layout, tiny_spec
from xgpt import InvalidRequest
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.layout import place
from xgpt.core.memory import Memory
from xgpt.core.tensors import whole
from xgpt.stages.backends.kv import KVPool


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_are_counted_as_transformers_counts_them(tmp_path, family):
    (model := random_model(family)).save_pretrained(tmp_path)
    spec = open_checkpoint(tmp_path).spec
    weights = model.num_parameters() + getattr(model, "final_logits_bias", torch.empty(0)).numel()
    assert Memory(spec, "float16", 32, 2**40).weight_bytes(whole(spec)) == 2 * weights


def test_page_bytes_equal_what_the_worker_allocates():
    part = place(tiny_spec(), make_layout([(3, 2), 1]))[0]
    assert KVPool("bfloat16", 5, 3, 1, 32 * 12).pages.nbytes == 5 * Memory(tiny_spec(), "bfloat16", 32, 0).page_bytes(
        part
    )


def test_the_kv_limit_holds_on_the_fullest_stage():
    page, layout = 3 * 32 * 48 * 4, make_layout((3, 1))
    assert Memory(tiny_spec(), "float32", 32, 2**40, 10 * page + 1).pool(layout).pages == 10
    with pytest.raises(InvalidRequest, match="less than one KV page"):
        Memory(tiny_spec(), "float32", 32, 2**40, page - 1).pool(layout)


@given(
    st.sampled_from([make_layout(replicas=2), make_layout([(3, 3), 1], [4]), make_layout([2, 2], [(4, 2)], 2)]),
    st.integers(10**5, 10**8),
    st.none() | st.integers(10**5, 10**7),
)
def test_all_workers_together_stay_within_the_memory_and_each_within_the_limit(layout, spare, limit):
    fixed = Memory(tiny_spec(), "float16", 32, 0).fixed_bytes(layout)
    memory = Memory(tiny_spec(), "float16", 32, fixed + spare, limit)
    pool = memory.pool(layout)
    sizes = [memory.kv_bytes(part, pool) for part in place(memory.spec, layout)]
    assert pool.max_request_tokens > 0
    assert sum(sizes) <= spare
    assert max(sizes) <= (limit or spare)
