"""Fits a sheet to each card that has public timings, and estimates those of the other cards."""

from collections.abc import Sequence
from pathlib import Path

from calibration import gpu_timings as timings
from calibration import vllm_timings
from calibration.cards import CARDS, described_as, estimated, nearest
from xgpt.checkpoints.presets import open_preset
from xgpt.planning.costs.engines import with_engine_of
from xgpt.planning.costs.fitting import (
    ATTENTION_CONSTANTS,
    DENSE_CONSTANTS,
    TimingSeries,
    fit,
    get_constant,
    with_constants,
)
from xgpt.planning.costs.sheet import LinkSpec, Sheet

BATCHES_FILE = "fastertransformer_a100.csv"
MEASURED = ("a100-80gb", "a40", "h100-80gb", "rtx4090", "rtxpro6000")
# vLLM's defaults.
_VLLM_TRAITS = {"engine": "vLLM 0.19", "page_tokens": 16, "memory_share": 0.9, "plans_ahead": True}
_LINK_CONSTANTS = [f"inside.{field}" for field in LinkSpec.model_fields]
_NETWORK_CONSTANTS = [f"between.{field}" for field in LinkSpec.model_fields]
# The constants that each kind of timing isolates, in the order in which they are fitted.
_CONSTANTS_BY_KIND = {
    "dense layers": DENSE_CONSTANTS,
    "attention": ATTENTION_CONSTANTS,
    "links": _LINK_CONSTANTS,
    "whole batches": ["compute.step_s"],
}

# Where the fit starts: the figures of the A100's data sheet, and round guesses.
START_SHEET = Sheet.parse(
    {
        "name": "A100-80GB",
        "basis": "measured",
        "engine": "FasterTransformer",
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
        *(
            timings.batch_series(model, batches)
            for model, batches in timings.read_batches(folder / BATCHES_FILE).items()
        ),
    ]


def fit_a100_kernels(start: Sheet, data: Sequence[TimingSeries]) -> Sheet:
    """Fits each constant to the timings that isolate it, and then adjusts all constants together.

    Whole batches alone could not tell the constants apart.
    """
    sheet = start
    for kind, names in _CONSTANTS_BY_KIND.items():
        sheet = fit(sheet, names, [series for series in data if series.kind == kind])
    all_names = [name for names in _CONSTANTS_BY_KIND.values() for name in names]
    return fit(sheet, all_names, data, max_factor=1.5)


def _with_switched_links(sheet: Sheet, folder: Path, machine: str) -> Sheet:
    """Fits links that pass a switch, where much of an all-reduce's latency does not depend on how many take part."""
    latencies = ["inside.sum_start_s", "inside.sum_s"]
    sheet = with_constants(sheet, {"inside.sum_start_s": 1e-5})
    sheet = fit(sheet, [*_LINK_CONSTANTS, "inside.sum_start_s"], timings.read_links(folder, machine, "links"))
    sheet = with_constants(sheet, dict(zip(latencies, (1e-5, 2e-6), strict=True)))
    return fit(sheet, latencies, [timings.read_sum_latencies(folder, machine)], max_factor=2)


def with_fastertransformer(kernels: Sheet, folder: Path, data: Sequence[TimingSeries]) -> Sheet:
    """Adds what only FasterTransformer's whole batches show: its kernels along a row, and its unfused attention."""
    sheet = _with_switched_links(kernels, folder, "a100_dgx")
    guesses = {"compute.hidden_s": 1e-8, "compute.prompt_passes": 20, "between.sum_s": 2e-5}
    names = [*guesses, "compute.step_s", *DENSE_CONSTANTS, *ATTENTION_CONSTANTS]
    without_links = [series for series in data if series.kind != "links"]
    return fit(with_constants(sheet, guesses), names, without_links, max_factor=3)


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
    return with_constants(sheet, {"inside.send_bytes_per_s": sheet.inside.sum_bytes_per_s})


def _fit_h100(folder: Path, a100: Sheet, network: dict[str, float]) -> Sheet:
    """Fits the H100's layers and links. It has no timings of attention."""
    sheet = with_constants(_derive_from_a100(folder, a100, "h100"), network)
    return _with_switched_links(sheet, folder, "h100_dgx")


def fit_vllm_kernels(data: Path, gpu: str, start: Sheet) -> Sheet:
    """Fits the constants that the timings of vLLM's kernels isolate."""
    layers = [read(data, gpu) for read in (vllm_timings.read_dense, vllm_timings.read_elementwise)]
    sheet = fit(start, DENSE_CONSTANTS, [*layers, vllm_timings.read_output(data, gpu)])
    guesses = {
        "compute.attention_flops": sheet.compute.flops / 2,
        "compute.kv_bytes_per_s": sheet.compute.weight_bytes_per_s,
        "compute.row_tokens": 64,
        "compute.mixed_queries": 64,
    }
    sheet = fit(
        with_constants(sheet, guesses), ["compute.attention_s", *guesses], vllm_timings.read_attention(data, gpu)
    )
    return sheet.model_copy(update=_VLLM_TRAITS)


def _fit_rtxpro6000(data: Path, a40: Sheet) -> Sheet:
    """Fits the kernels, and then the two things that only whole runs show: the host's time, and the PCIe link."""
    sheet = fit_vllm_kernels(data, "rtxpro6000", described_as(a40, CARDS["rtxpro6000"]))
    sheet = fit(sheet, ["compute.expert_speed"], [vllm_timings.read_experts(data, "rtxpro6000")])
    on_one_card = vllm_timings.MeasuredRun(data, vllm_timings.LLAMA, replicas=1).series()
    sheet = fit(sheet, ["compute.step_s", "compute.request_s"], [on_one_card], max_factor=4, is_rough=True)
    on_two_cards = vllm_timings.MeasuredRun(data, vllm_timings.QWEN, replicas=2).series()
    sheet = fit(sheet, ["inside.sum_s", "inside.sum_bytes_per_s"], [on_two_cards], max_factor=4, is_rough=True)
    return with_constants(sheet, {"inside.send_bytes_per_s": sheet.inside.sum_bytes_per_s})


def fit_sheets(data: Path) -> dict[str, Sheet]:
    """Returns the sheets of all cards, by the names that --cluster takes."""
    folder = data / "gpu"
    networks = _fit_networks(folder)
    a100_data = read_a100_data(folder)
    a100_kernels = fit_a100_kernels(with_constants(START_SHEET, networks[200]), a100_data)
    a100 = with_fastertransformer(a100_kernels, folder, a100_data)
    a40 = _fit_a40(folder, a100_kernels, networks[100])
    rtxpro6000 = _fit_rtxpro6000(data, a40)
    # The RTX 4090 has no whole run, so the host and the link are the other card's.
    rtx4090 = fit_vllm_kernels(data, "rtx4090", rtxpro6000)
    h100 = _fit_h100(folder, a100_kernels, networks[400] | {"between.sum_s": a100.between.sum_s})
    fitted = [a100, a40, with_engine_of(h100, rtxpro6000), rtx4090, rtxpro6000]
    sheets = {name: described_as(sheet, CARDS[name]) for name, sheet in zip(MEASURED, fitted, strict=True)}
    for name in CARDS.keys() - set(MEASURED):
        sheets[name] = estimate_from(nearest(CARDS[name], MEASURED), name, sheets)
    return dict(sorted(sheets.items()))


def estimate_from(donor_name: str, name: str, sheets: dict[str, Sheet]) -> Sheet:
    """Estimates a card's sheet under vLLM from a measured one."""
    donor = sheets[donor_name]
    if donor.engine != _VLLM_TRAITS["engine"]:
        donor = with_engine_of(donor, sheets["rtxpro6000"])
    sheet = estimated(CARDS[name], CARDS[donor_name], donor)
    # Only one PCIe link has been measured under vLLM, and it stays far below what even PCIe 4.0 carries.
    return sheet if CARDS[name].has_hbm else sheet.model_copy(update={"inside": sheets["rtxpro6000"].inside})
