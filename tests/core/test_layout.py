from collections import Counter
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import make_layout, make_schedule, tiny_spec
from xgpt import InvalidRequest
from xgpt.core.layout import even_shares, place, routes, shards
from xgpt.core.schedule import Schedule

specs = st.builds(
    lambda kv, group: tiny_spec(num_key_value_heads=kv, num_attention_heads=kv * group, num_hidden_layers=7),
    st.integers(1, 5),
    st.integers(1, 4),
)


@given(specs, st.data())
def test_shards_hold_everything_once_and_each_query_with_its_kv_head(spec, data):
    found = shards(spec, data.draw(st.integers(1, spec.heads)))
    for name in ("heads", "feed_forward", "vocabulary"):
        assert [index for shard in found for index in getattr(shard, name)] == list(range(getattr(spec, name)))
    for shard in found:
        group = len(shard.heads) // len(shard.kv_heads)
        wanted = [head // (spec.heads // spec.kv_heads) for head in shard.heads]
        assert wanted == [head for head in shard.kv_heads for _ in range(group)] != []


@given(specs, st.data())
def test_each_decoding_worker_gets_its_kv_once_from_a_worker_of_its_replica_that_has_it(spec, data):
    sides = [data.draw(st.lists(st.integers(1, spec.heads), min_size=1, max_size=4)) for _ in range(2)]
    parts = place(spec, make_layout(*(list(zip(even_shares(7, len(s)), s, strict=True)) for s in sides), replicas=2))
    sent = Counter()
    for source, target, layers, heads in routes(spec, parts, 1):
        assert (parts[source].role, parts[source].replica) == ("encode", 1)
        assert set(product(layers, heads)) <= set(product(parts[source].layers, parts[source].shard.kv_heads))
        sent.update(product([target], layers, heads))
    decoding = [part for part in parts if (part.role, part.replica) == ("decode", 1)]
    assert sent == Counter(key for p in decoding for key in product([p.worker], p.layers, p.shard.kv_heads))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"policy": "waa-m"}, "needs encoder_stages"),
        ({"encoder_stages": [{"layers": 4}]}, "has no encoder_stages"),
        ({"policy": "waa-c", "encoder_stages": [{"layers": 3}]}, "3 layers in its encoder_stages"),
        ({"policy": "chunked"}, "needs step_tokens"),
        ({"stages": [{"layers": 4, "tp": 7}]}, "6 heads"),
        ({"stages": [{"layers": 4, "tp": 2}], "replicas": 1000}, "2000 workers"),
    ],
)
def test_a_schedule_that_cannot_run_is_refused_by_name(changes, cause):
    with pytest.raises(InvalidRequest, match=cause):
        Schedule.parse(make_schedule().model_dump() | changes).check_model(tiny_spec())
