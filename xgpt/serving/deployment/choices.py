"""Which numbers of workers a plan may use, as far as that can be told before profiling."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import MOST_WORKERS, Layout
from xgpt.core.memory import Memory
from xgpt.core.model import ModelSpec
from xgpt.core.settings import Pins, Settings
from xgpt.planning.search.shapes import pinned_controls, shapes


@dataclass(frozen=True)
class Choices:
    needs: list[tuple[int, frozenset[int]]]  # for each layout that fits the memory: its workers, and its degrees
    longest: int  # the most tokens that a request may hold, in the roomiest of them

    @property
    def degrees(self) -> dict[int, frozenset[int]]:
        """By the number of workers."""
        found: dict[int, frozenset[int]] = {}
        for workers, degrees in self.needs:
            found[workers] = found.get(workers, degrees) | degrees
        return found

    def lack(self, profiled: Mapping[int, Collection[int]], name: Callable[[int], str]) -> str | None:
        """Names a time that is missing, if the profile prices no layout."""
        missing = [(workers, degrees.difference(profiled.get(workers, ()))) for workers, degrees in self.needs]
        names = [name(n) + f" with --tp {min(absent)}" * (n in profiled) for n, absent in missing if absent]
        return names[0] if len(names) == len(missing) else None


def choices_of(memory: Memory, layouts: Iterable[Layout]) -> Choices:
    """If none fits, raises the first one's error."""
    needs, longest, errors = [], 0, []
    for layout in layouts:
        try:
            longest = max(longest, memory.pool(layout).longest)
            needs.append((layout.workers, frozenset(stage.tp for stage in layout.all_stages)))
        except InvalidRequest as error:
            errors.append(error)
    if not needs:
        raise errors[0]
    return Choices(list(dict.fromkeys(needs)), longest)


def _counts(memory: Memory, settings: Settings, cores: int, profiled: list[int] | None) -> list[list[int]]:
    """Numbers of workers. The first list that has a layout is taken."""
    pins = settings.pins
    if settings.workers:
        return [[settings.workers]]
    if gpus := memory.machine_workers:  # all of them, or else the most that have a layout
        return [[count for count in profiled or [] if count <= gpus], *([n] for n in range(gpus, 0, -1))]
    # Each count costs profiling time, and many workers rarely pay on shared memory.
    usual = profiled or [count for count in range(1, 9) if cores % count == 0][:3]
    # Pins may need more workers than that; then the fewest that they allow.
    least = pins.least_workers
    most = min(MOST_WORKERS, (pins.replicas or 1) * max(pins.stages or 2, 2) * (pins.degree or 1) + least)
    return [usual, *([n] for n in range(least, most + 1))]


def choices_for(memory: Memory, settings: Settings, cores: int, profiled: list[int] | None) -> Choices:
    spec, pins = memory.spec, settings.pins
    for counts in _counts(memory, settings, cores, profiled):
        if layouts := [shape.roomy_layout(memory) for count in counts for shape in shapes(memory, count, pins)]:
            return choices_of(memory, layouts)
        if (pins.stages or 0) > spec.layers + (spec.encoder_layers or spec.layers):
            break
    gpus = " on the GPUs here" if memory.machine_workers else ""
    raise no_layout(spec, pins, f" on {settings.devices}" if settings.workers else gpus)


def no_layout(spec: ModelSpec, pins: Pins, where: str) -> InvalidRequest:
    given = [f"--{name} {value}" for name in ("policy", "replicas", "stages", "tp") if (value := getattr(pins, name))]
    given += ["--" + name.replace("_", "-") for name in pinned_controls(pins) if not pins.policy]
    return InvalidRequest(
        f"no layout of the model's {spec.layers} layers{where} has {', '.join(given)}; "
        "a stage needs at least one layer, and as many workers as its tensor-parallel degree"
    )
