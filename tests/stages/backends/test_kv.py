import psutil

from xgpt.stages.backends.kv import KVPool


def test_a_pool_costs_memory_only_while_its_pages_are_in_use():
    def resident_mib():
        return psutil.Process().memory_info().rss / 2**20

    before = resident_mib()
    pool = KVPool("float32", 2**14, 32, 2, 32 * 64)  # 16 GiB, in pages of 1 MiB
    pool.pages[:200] = 1
    pool.pages[199] = 2
    assert 180 < resident_mib() - before < 230
    pool.compact([(199, 1)], 2)
    assert resident_mib() - before < 30
    assert [page.unique().tolist() for page in pool.pages[:2]] == [[1], [2]]
