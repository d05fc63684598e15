"""Fits the device sheets to public timings, and tests the cost model on models that were left out of the fit."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from calibration.accuracy import print_accuracy
from calibration.sheets import fit_sheets

from xgpt.planning.costs.sheet import Sheet

_VIDUR = "Vidur's timings (microsoft/vidur, MIT licence)"
# The comment lines at the top of each sheet's file.
HEADER_COMMENTS = {
    "a100-80gb": [
        "The A100 80GB, in machines with NVSwitch and eight 200 Gb/s network adapters each.",
        f"Fitted to {_VIDUR} and FasterTransformer's (NVIDIA, Apache-2.0).",
    ],
    "a40": [
        "The A40, in machines with PCIe 4.0 and one 100 Gb/s network adapter each.",
        f"Fitted to {_VIDUR}, an A6000's attention",
        "(casys-kaist/LLMServingSim, MIT licence) and the stage times of ExeGPT (Oh et al., ASPLOS 2024).",
    ],
    "h100-80gb": [
        "The H100 80GB SXM, in machines with NVSwitch and eight 400 Gb/s network adapters each.",
        f"Fitted to {_VIDUR}.",
    ],
}


def format_sheet(sheet: Sheet, comments: Sequence[str]) -> str:
    """Returns the sheet as TOML, with its constants rounded to three significant digits."""
    lines = [f"# {comment}" for comment in comments]
    lines += [
        "# Written by tools/calibrate.py; docs/clusters.md says where each constant comes from.",
        "",
        f"format = {sheet.format}",
        f'name = "{sheet.name}"',
        f'memory = "{sheet.memory >> 30}GiB"',
        f"machine_devices = {sheet.machine_devices}",
        f"page_tokens = {sheet.page_tokens}",
    ]
    for section in ("compute", "inside", "between"):
        lines += ["", f"[{section}]"]
        lines += [f"{name} = {value:.3g}" for name, value in getattr(sheet, section)]
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of timings that docs/clusters.md describes")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="store the sheets there, as in configs/devices")
    parser.add_argument("--no-check", action="store_true", help="only fit, without printing the errors")
    flags = parser.parse_args()
    try:
        sheets = fit_sheets(flags.data)
        if flags.write:
            for name, sheet in sheets.items():
                (flags.write / f"{name}.toml").write_text(format_sheet(sheet, HEADER_COMMENTS[name]))
        if not flags.no_check:
            print_accuracy(flags.data, sheets)
    except OSError as error:
        sys.exit(f"calibrate: error: {error}")


if __name__ == "__main__":
    main()
