import pytest

from tests.support import random_llama, tiny_spec
from xgpt import InvalidRequest
from xgpt.core.memory import Memory
from xgpt.stages.kv import KVPool


@pytest.mark.parametrize("changes", [{}, {"tie_word_embeddings": True}, {"attention_bias": True, "mlp_bias": True}])
def test_weights_are_counted_as_transformers_counts_them(changes):
    memory = Memory(tiny_spec(**changes), "float16", 32, 2**40)
    assert memory.weight_bytes(range(4)) == 2 * random_llama(**changes).num_parameters()


def test_a_page_takes_what_the_worker_allocates():
    memory = Memory(tiny_spec(), "bfloat16", 32, 2**40)
    assert KVPool(tiny_spec(), "bfloat16", 3, 5, 32).pages.nbytes == 5 * memory.page_bytes(3)


def test_the_kv_limit_holds_on_the_fullest_stage():
    page = Memory(tiny_spec(), "float32", 32, 2**40).page_bytes(3)
    assert Memory(tiny_spec(), "float32", 32, 2**40, 10 * page + 1).pool((3, 1)).pages == 10
    with pytest.raises(InvalidRequest, match="less than one KV page"):
        Memory(tiny_spec(), "float32", 32, 2**40, page - 1).pool((3, 1))
