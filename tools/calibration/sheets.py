"""Derives the sheets of the A100, the A40 and the H100 from the timings that are public for each."""

from collections.abc import Sequence
from pathlib import Path

from calibration import gpu_timings as timings
from calibration.fitting import fit, get_constant, with_constants
from calibration.gpu_timings import TimingSeries
from xgpt.checkpoints.presets import open_preset
from xgpt.planning.costs.sheet import LinkSpec, Sheet

DENSE_CONSTANTS = [
    "compute.flops",
    "compute.weight_bytes_per_s",
    "compute.knee",
    "compute.elementwise_bytes_per_s",
    "compute.kernel_s",
]
_ATTENTION_CONSTANTS = ["compute.attention_s", "compute.attention_flops", "compute.kv_bytes_per_s"]
_LINK_CONSTANTS = [f"inside.{field}" for field in LinkSpec.model_fields]
_NETWORK_CONSTANTS = [f"between.{field}" for field in LinkSpec.model_fields]
# The constants that each kind of timing isolates, in the order in which they are fitted.
_CONSTANTS_BY_KIND = {
    "dense layers": DENSE_CONSTANTS,
    "attention": _ATTENTION_CONSTANTS,
    "links": _LINK_CONSTANTS,
    "whole batches": ["compute.step_s"],
}

# Where the fit starts: the figures of the A100's data sheet, and round guesses.
START_SHEET = Sheet.parse(
    {
        "name": "A100-80GB",
        "machine_devices": 8,
        "memory": "80GiB",
        "compute": {
            "flops": 3e14,
            "weight_bytes_per_s": 2e12,
            "knee": 2,
            "elementwise_bytes_per_s": 2e12,
            "attention_flops": 3e14,
            "kv_bytes_per_s": 2e12,
            "kernel_s": 3e-6,
            "attention_s": 1e-5,
            "step_s": 2e-4,
            "request_s": 1e-5,  # never fitted: this is about what xgpt's head takes
        },
        "inside": {"send_s": 1e-5, "send_bytes_per_s": 3e11, "sum_s": 1e-5, "sum_bytes_per_s": 3e11},
        "between": {
            "send_s": 1e-5,
            "send_bytes_per_s": 2.5e10,
            "sum_s": 1e-5,
            "sum_bytes_per_s": 2.5e10,
            "adapters": 8,
        },
    }
)


def _borrow_constant(sheet: Sheet, donor: Sheet, name: str, *, scaled_by: str) -> Sheet:
    """Copies a constant from `donor`, scaled by the ratio of the two sheets' values of the constant `scaled_by`."""
    value = get_constant(donor, name) * get_constant(sheet, scaled_by) / get_constant(donor, scaled_by)
    return with_constants(sheet, {name: value})


def _fit_networks(folder: Path) -> dict[int, dict[str, float]]:
    """Returns the network's constants for adapters of 100, 200 and 400 Gb/s.

    Vidur's H100s have adapters of 400 Gb/s, and its A100s reach the rates expected of 100 Gb/s. Adapters of 200 Gb/s
    get half the rates of the former, and the delays of the latter.
    """
    a100 = fit(START_SHEET, _NETWORK_CONSTANTS, timings.read_links(folder, "a100_dgx", "network"))
    h100 = fit(a100, ["between.send_s", "between.send_bytes_per_s"], timings.read_links(folder, "h100_dgx", "network"))
    h100 = _borrow_constant(h100, a100, "between.sum_bytes_per_s", scaled_by="between.send_bytes_per_s")
    slow = {name: get_constant(a100, name) for name in _NETWORK_CONSTANTS}
    fast = {name: get_constant(h100, name) for name in _NETWORK_CONSTANTS}
    halved_rates = {name: fast[name] / 2 for name in ("between.send_bytes_per_s", "between.sum_bytes_per_s")}
    return {100: slow, 200: slow | halved_rates, 400: fast}


def read_a100_data(folder: Path) -> list[TimingSeries]:
    """Returns all timings that the A100's sheet is fitted to, except those of the network."""
    return [
        *timings.read_dense(folder, "a100"),
        timings.read_attention(folder / "a100_attention.csv", "prefill"),
        timings.read_attention(folder / "a100_attention.csv", "decode"),
        *timings.read_links(folder, "a100_dgx", "links"),
        *(timings.batch_series(model, batches) for model, batches in timings.read_batches(folder).items()),
    ]


def fit_a100(start: Sheet, data: Sequence[TimingSeries]) -> Sheet:
    """Fits each constant to the timings that isolate it, and then adjusts all constants together.

    Whole batches alone could not tell the constants apart.
    """
    sheet = start
    for kind, names in _CONSTANTS_BY_KIND.items():
        sheet = fit(sheet, names, [series for series in data if series.kind == kind])
    all_names = [name for names in _CONSTANTS_BY_KIND.values() for name in names]
    return fit(sheet, all_names, data, max_factor=1.5)


def _derive_from_a100(folder: Path, a100: Sheet, gpu: str) -> Sheet:
    """Refits the A100's sheet to another GPU's dense layers. The rate of reading KV follows that of the weights."""
    sheet = fit(a100, DENSE_CONSTANTS, timings.read_dense(folder, gpu))
    return _borrow_constant(sheet, a100, "compute.kv_bytes_per_s", scaled_by="compute.weight_bytes_per_s")


def _fit_a40(folder: Path, a100: Sheet, network: dict[str, float]) -> Sheet:
    """Fits the A40. Attention over prompts comes from an A6000, and the PCIe link's rate from the ExeGPT paper."""
    sheet = _derive_from_a100(folder, a100, "a40")
    # The A6000's decode timings imply several times its memory bandwidth, so they are not used.
    sheet = fit(sheet, ["compute.attention_flops"], [timings.read_attention(folder / "a6000_attention.csv", "prefill")])
    opt = open_preset("opt-13b")
    assert opt
    sheet = fit(with_constants(sheet, network), ["inside.sum_bytes_per_s"], [timings.paper_stage_series(opt.spec)])
    sheet = with_constants(sheet, {"inside.send_bytes_per_s": sheet.inside.sum_bytes_per_s})
    return sheet.model_copy(
        update={
            "name": "A40",
            "memory": 45 * 2**30,  # 48 GB, less what error correction takes
            "between": sheet.between.model_copy(update={"adapters": 1}),
        }
    )


def _fit_h100(folder: Path, a100: Sheet, network: dict[str, float]) -> Sheet:
    """Fits the H100. It has no attention timings, so attention is scaled from the A100's."""
    sheet = _derive_from_a100(folder, a100, "h100")
    sheet = fit(with_constants(sheet, network), _LINK_CONSTANTS, timings.read_links(folder, "h100_dgx", "links"))
    sheet = _borrow_constant(sheet, a100, "compute.attention_flops", scaled_by="compute.flops")
    return sheet.model_copy(update={"name": "H100-80GB"})


def fit_sheets(folder: Path) -> dict[str, Sheet]:
    """Returns the three sheets, by the names that --cluster takes."""
    networks = _fit_networks(folder)
    a100 = fit_a100(with_constants(START_SHEET, networks[200]), read_a100_data(folder))
    return {
        "a100-80gb": a100,
        "a40": _fit_a40(folder, a100, networks[100]),
        "h100-80gb": _fit_h100(folder, a100, networks[400]),
    }
