"""Fits the device sheets to public timings, and tests the cost model on models that were left out of the fit."""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from calibration import gpu_timings as timings
from calibration.gpu_timings import Series
from scipy.optimize import least_squares

from xgpt.checkpoints.presets import open_preset
from xgpt.cli.tables import print_table
from xgpt.planning.costs.sheet import Compute, LinkSpec, Sheet

DENSE = [f"compute.{name}" for name in ("flops", "weight_bytes_per_s", "knee", "elementwise_bytes_per_s", "kernel_s")]
INSIDE, BETWEEN = ([f"{side}.{name}" for name in LinkSpec.model_fields] for side in ("inside", "between"))
ATTENTION = [f"compute.{name}" for name in ("attention_s", "attention_flops", "kv_bytes_per_s")]
STAGES = {"dense layers": DENSE, "attention": ATTENTION, "links": INSIDE, "whole batches": ["compute.step_s"]}
WEIGHTS = {"whole batches": 3}  # as much as the three kinds of their parts together

# Where the fit starts: the A100's data sheet, and round figures. request_s stays: it is about what xgpt's head takes.
_LINK = {"send_s": 1e-5, "send_bytes_per_s": 3e11, "sum_s": 1e-5, "sum_bytes_per_s": 3e11}
_RATES = {name: 2e12 if "bytes" in name else 3e14 for name in Compute.model_fields}
_DELAYS = {"knee": 2, "kernel_s": 3e-6, "attention_s": 1e-5, "step_s": 2e-4, "request_s": 1e-5}
START = Sheet.parse(
    {"name": "A100-80GB", "machine_devices": 8, "memory": "80GiB", "compute": _RATES | _DELAYS, "inside": _LINK}
    | {"between": _LINK | {"send_bytes_per_s": 2.5e10, "sum_bytes_per_s": 2.5e10, "adapters": 8}}
)

_VIDUR = "Vidur's timings (microsoft/vidur, MIT licence)"
NOTES = {
    "a100-80gb": [
        "With NVSwitch, and eight 200 Gb/s adapters a machine.",
        f"Fitted to {_VIDUR} and FasterTransformer's (NVIDIA, Apache-2.0).",
    ],
    "a40": [
        "With PCIe 4.0, and one 100 Gb/s adapter a machine.",
        f"Fitted to {_VIDUR}, an A6000's attention",
        "(casys-kaist/LLMServingSim, MIT licence) and the stage times of ExeGPT (Oh et al., ASPLOS 2024).",
    ],
    "h100-80gb": ["SXM, with NVSwitch, and eight 400 Gb/s adapters a machine.", f"Fitted to {_VIDUR}."],
}


def _get(sheet: Sheet, name: str) -> float:
    part, field = name.split(".")
    return float(getattr(getattr(sheet, part), field))


def _with(sheet: Sheet, values: dict[str, float]) -> Sheet:
    for name, value in values.items():
        part, field = name.split(".")
        sheet = sheet.model_copy(update={part: getattr(sheet, part).model_copy(update={field: float(value)})})
    return sheet


def _errors(sheet: Sheet, series: Series) -> Any:
    return np.array(series.predict(sheet)) / series.measured_s - 1


def fit(start: Sheet, names: Sequence[str], data: Sequence[Series], reach: float = 100) -> Sheet:
    """Least squares of logarithms, robust past 10%. No constant moves by more than the factor `reach`."""
    origin, kinds = np.array([_get(start, name) for name in names]), [s.kind for s in data for _ in s.measured_s]
    counts = Counter(kinds)
    weights = np.array([WEIGHTS.get(kind, 1) / counts[kind] for kind in kinds])

    def sheet_at(steps: Any) -> Sheet:
        return _with(start, dict(zip(names, origin * np.exp(steps), strict=True)))

    def residuals(steps: Any) -> Any:
        sheet = sheet_at(steps)
        errors = np.log1p(np.concatenate([_errors(sheet, series) for series in data]))
        return errors * np.sqrt(weights / np.hypot(1, errors / 0.1))

    limits = np.log([[max(1 / reach, 1 / start.compute.knee if "knee" in name else 0), reach] for name in names])
    return sheet_at(least_squares(residuals, np.zeros(len(names)), bounds=tuple(limits.T), ftol=1e-5).x)


def _scaled(sheet: Sheet, known: Sheet, name: str, like: str) -> Sheet:
    """Takes a constant from another sheet, in proportion to one that both have."""
    return _with(sheet, {name: _get(known, name) * _get(sheet, like) / _get(known, like)})


def _links(folder: Path, machine: str, kind: str) -> list[Series]:
    return [series for series in timings.links(folder, machine) if series.kind == kind]


def _adapters(folder: Path) -> dict[int, dict[str, float]]:
    """By Gb/s. The H100s' have 400, and those of Vidur's A100s reach what a quarter of that would."""
    slow = fit(START, BETWEEN, _links(folder, "a100_dgx", "network"))
    fast = fit(slow, BETWEEN[:2], _links(folder, "h100_dgx", "network"))
    fast = _scaled(fast, slow, "between.sum_bytes_per_s", "between.send_bytes_per_s")
    found = {speed: {name: _get(sheet, name) for name in BETWEEN} for speed, sheet in ((100, slow), (400, fast))}
    return found | {200: found[100] | {name: rate / 2 for name, rate in found[400].items() if "bytes" in name}}


def _a100_data(folder: Path) -> list[Series]:
    return [
        *timings.dense(folder, "a100"),
        *(timings.attention(folder / "a100_attention.csv", phase) for phase in ("prefill", "decode")),
        *_links(folder, "a100_dgx", "links"),
        *(timings.whole_batches(model, own) for model, own in timings.batches(folder).items()),
    ]


def _fit_a100(start: Sheet, data: Sequence[Series]) -> Sheet:
    """First each constant from the timings that isolate it. Whole batches alone could not tell them apart."""
    sheet = start
    for kind, names in STAGES.items():
        sheet = fit(sheet, names, [series for series in data if series.kind == kind])
    return fit(sheet, [name for names in STAGES.values() for name in names], data, reach=1.5)


def sheets(folder: Path) -> dict[str, Sheet]:
    adapters, opt = _adapters(folder), open_preset("opt-13b")
    a100 = _fit_a100(_with(START, adapters[200]), _a100_data(folder))
    assert opt
    a40, h100 = (
        _scaled(fit(a100, DENSE, [*timings.dense(folder, gpu)]), a100, "compute.kv_bytes_per_s", DENSE[1])
        for gpu in ("a40", "h100")
    )
    # The A6000's decode rows imply several times its memory's rate, so they are not used.
    a40 = fit(a40, ["compute.attention_flops"], [timings.attention(folder / "a6000_attention.csv", "prefill")])
    a40 = fit(_with(a40, adapters[100]), ["inside.sum_bytes_per_s"], [timings.paper_stages(opt.spec)])
    a40 = _with(a40, {"inside.send_bytes_per_s": a40.inside.sum_bytes_per_s})
    # 48 GB less what error correction takes.
    own = {"name": "A40", "memory": 45 * 2**30, "between": a40.between.model_copy(update={"adapters": 1})}
    h100 = fit(_with(h100, adapters[400]), INSIDE, _links(folder, "h100_dgx", "links"))
    h100 = _scaled(h100, a100, "compute.attention_flops", "compute.flops")
    return {
        "a100-80gb": a100,
        "a40": a40.model_copy(update=own),
        "h100-80gb": h100.model_copy(update={"name": "H100-80GB"}),
    }


def as_toml(sheet: Sheet, notes: Sequence[str]) -> str:
    lines = [
        *(
            f"# {note}"
            for note in [*notes, "Written by tools/calibrate.py; docs/clusters.md says where each constant comes from."]
        ),
        "",
        f"format = {sheet.format}",
    ]
    lines += [f'name = "{sheet.name}"', f'memory = "{sheet.memory >> 30}GiB"']
    lines += [f"{name} = {getattr(sheet, name)}" for name in ("machine_devices", "page_tokens")]
    for part in ("compute", "inside", "between"):
        lines += ["", f"[{part}]", *(f"{name} = {value:.3g}" for name, value in getattr(sheet, part))]
    return "\n".join(lines) + "\n"


def _sizes(errors: Any) -> list[str]:
    return [f"{np.percentile(np.abs(errors), share):.1%}" for share in (50, 90)]


def check(folder: Path, fitted: dict[str, Sheet]) -> None:
    data, columns = _a100_data(folder), ("median", "p90", "left out: median", "p90")
    start = START.model_copy(update={"between": fitted["a100-80gb"].between})
    found: dict[str, list[Any]] = {}
    for model, own in timings.batches(folder).items():
        both = fitted["a100-80gb"], _fit_a100(start, [series for series in data if series.model != model])
        found[model] = [[one.planned_s(sheet) / one.measured_s - 1 for sheet in both] for one in own]
    found["all"] = [errors for own in found.values() for errors in own]
    print("FasterTransformer's measured batches against the planner: the size of the error")
    rows = [
        (model, len(own), *(cell for side in np.array(own).T for cell in _sizes(side))) for model, own in found.items()
    ]
    print_table(rows, ("model", "rows", *columns))
    table = []
    for sheet, gpu in zip(fitted.values(), ("a100", "a40", "h100"), strict=True):
        layers = [*timings.dense(folder, gpu)]
        for series in layers:
            others = [other for other in (data if gpu == "a100" else layers) if other.model != series.model]
            without = _fit_a100(start, others) if gpu == "a100" else fit(sheet, DENSE, others)
            table.append((sheet.name, series.model, *_sizes(_errors(sheet, series)), *_sizes(_errors(without, series))))
    print("Vidur's measured layers, at degrees 1 to 8 and 1 to 4,096 tokens")
    print_table(table, ("device", "model", *columns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of timings that docs/clusters.md describes")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="store the sheets there, as in configs/devices")
    parser.add_argument("--no-check", action="store_true", help="only fit")
    flags = parser.parse_args()
    try:
        fitted = sheets(flags.data)
        for name, sheet in fitted.items() if flags.write else []:
            (flags.write / f"{name}.toml").write_text(as_toml(sheet, NOTES[name]))
        if not flags.no_check:
            check(flags.data, fitted)
    except OSError as error:
        sys.exit(f"calibrate: error: {error}")
