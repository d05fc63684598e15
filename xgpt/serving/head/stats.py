"""The snapshots through which the head tells others of its batcher's state."""

from dataclasses import dataclass

from xgpt.serving.head.generation import Generation


@dataclass(frozen=True)
class HeadStats:
    """Counts over all replicas."""

    running: int
    waiting: int
    is_stepping: bool  # the head is not paused, and some replica has workers
    kv_pages_used: int
    kv_pages_cached: int  # pages that no request holds, and that keep a prefix; under WAA, in the encoding workers
    kv_pages_resident: int  # used and cached pages, and the holes between them
    kv_pages_total: int
    # Since the start:
    preemptions: int
    first_tokens: int  # requests that have got their first token
    prompt_tokens: int  # of those requests
    cached_tokens: int  # those of their prompt tokens that came from the prefix cache
    landings: int  # steps, hand-overs and compactions that the workers have finished


@dataclass(frozen=True)
class ReplicaWork:
    """What one replica is working on."""

    running: int
    flight_ids: list[int]  # of the work in flight, oldest first
    requests_in_flight: list[Generation]
