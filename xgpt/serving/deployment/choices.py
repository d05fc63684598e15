"""Decides, before profiling, which numbers of workers and tensor-parallel degrees a plan may use."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import MAX_WORKERS, Layout
from xgpt.core.memory import Memory
from xgpt.core.model import ModelSpec
from xgpt.core.settings import Pins, Settings
from xgpt.planning.search.shapes import pinned_controls, shapes


@dataclass(frozen=True)
class Choices:
    """Summarizes the layouts that fit in memory, and so says what must be profiled."""

    needs: list[tuple[int, frozenset[int]]]  # each layout's number of workers and its stages' tensor-parallel degrees
    max_request_tokens: int  # in the layout that allows the longest

    @property
    def degrees(self) -> dict[int, frozenset[int]]:
        """Returns the degrees that any layout uses, by number of workers."""
        by_workers: dict[int, frozenset[int]] = {}
        for workers, degrees in self.needs:
            by_workers[workers] = by_workers.get(workers, degrees) | degrees
        return by_workers

    def missing_times(self, profiled: Mapping[int, Collection[int]], name_workers: Callable[[int], str]) -> str | None:
        """Returns None if a profile covers at least one layout, and otherwise names what it lacks for the first.

        `profiled` gives the profile's degrees by number of workers.
        """
        if any(degrees.issubset(profiled.get(workers, ())) for workers, degrees in self.needs):
            return None
        workers, degrees = self.needs[0]
        if workers not in profiled:
            return name_workers(workers)
        return f"{name_workers(workers)} with --tp {min(degrees.difference(profiled[workers]))}"


def choices_of(memory: Memory, layouts: Iterable[Layout]) -> Choices:
    """Summarizes those of the layouts that fit in memory. If none fits, it raises the first layout's error."""
    needs = []
    errors = []
    longest = 0
    for layout in layouts:
        try:
            pool = memory.pool(layout)
        except InvalidRequest as error:
            errors.append(error)
            continue
        longest = max(longest, pool.max_request_tokens)
        needs.append((layout.workers, frozenset(stage.tp for stage in layout.all_stages)))
    if not needs:
        raise errors[0]
    return Choices(list(dict.fromkeys(needs)), longest)


def _worker_count_tiers(memory: Memory, settings: Settings, cores: int, profiled: list[int] | None) -> list[list[int]]:
    """Returns lists of worker counts in order of preference. The first list that has a layout is used."""
    if settings.workers:
        return [[settings.workers]]
    if gpus := memory.machine_workers:
        # Without a stored profile that applies, use all GPUs, or else the largest number that has a layout.
        preferred = [count for count in profiled or [] if count <= gpus]
        fallbacks = range(gpus, 0, -1)
    else:
        # Each count costs profiling time, and many workers rarely pay off on shared memory.
        preferred = profiled or [count for count in range(1, 9) if cores % count == 0][:3]
        # The pinned values may need more workers than that. Then use the fewest that they allow.
        pins = settings.pins
        pinned_workers = (pins.replicas or 1) * max(pins.stages or 2, 2) * (pins.degree or 1)
        max_workers = min(MAX_WORKERS, pinned_workers + pins.min_workers)
        fallbacks = range(pins.min_workers, max_workers + 1)
    return [preferred, *([count] for count in fallbacks)]


def choices_for(memory: Memory, settings: Settings, cores: int, profiled: list[int] | None) -> Choices:
    """Returns the choices on this machine. `profiled` lists the worker counts in the --profile file, if any."""
    spec = memory.spec
    pins = settings.pins
    max_stages = spec.layers + (spec.encoder_layers or spec.layers)
    for counts in _worker_count_tiers(memory, settings, cores, profiled):
        layouts = [shape.layout_by_memory(memory) for count in counts for shape in shapes(memory, count, pins)]
        if layouts:
            return choices_of(memory, layouts)
        if (pins.stages or 0) > max_stages:
            break  # no number of workers can help
    if settings.workers:
        raise no_layout_error(spec, pins, f" on {settings.devices}")
    raise no_layout_error(spec, pins, " on the GPUs here" if memory.machine_workers else "")


def no_layout_error(spec: ModelSpec, pins: Pins, where: str) -> InvalidRequest:
    """Returns the error for pinned values that no layout satisfies. `where` is empty or a phrase like " on cpu:2"."""
    given = [f"--{name} {value}" for name in ("policy", "replicas", "stages", "tp") if (value := getattr(pins, name))]
    if not pins.policy:
        given += ["--" + name.replace("_", "-") for name in pinned_controls(pins)]
    return InvalidRequest(
        f"no layout of the model's {spec.layers} layers{where} has {', '.join(given)}; "
        "a stage needs at least one layer, and as many workers as its tensor-parallel degree"
    )
