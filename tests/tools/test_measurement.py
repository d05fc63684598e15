"""The helpers that the benchmarks share."""

from measurement.commands import lowest_bound_s


def test_the_lowest_bound_of_a_cluster_is_the_edge_of_what_a_plan_can_meet(cli):
    flags = ["--cluster=a40:1", "--policy=static"]
    lowest_s = lowest_bound_s("opt-13b", "fixed:16,8", *flags)
    statuses = [
        cli("plan", "opt-13b", *flags, "--workload", "fixed:16,8", "--latency", share * lowest_s)[0]
        for share in (0.9, 1.01)
    ]
    assert statuses == [3, 0]
