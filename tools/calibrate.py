"""Fits the device sheets to public timings, and tests them on models and cards that were left out of the fit."""

import argparse
import sys
from pathlib import Path

from calibration.accuracy import print_accuracy
from calibration.cards import CARDS, nearest
from calibration.sheets import MEASURED, fit_sheets

from xgpt.core.errors import InvalidRequest
from xgpt.planning.costs.sheet import format_sheet

_VIDUR = "Vidur's timings (microsoft/vidur, MIT licence)"
_LLMSERVINGSIM = "LLMServingSim's timings (casys-kaist/LLMServingSim, MIT licence)"
_SOURCES = {
    "a100-80gb": [f"Fitted to {_VIDUR} and FasterTransformer's (NVIDIA, Apache-2.0)."],
    "a40": [
        f"Fitted to {_VIDUR}, an A6000's attention",
        "(casys-kaist/LLMServingSim, MIT licence) and the stage times of ExeGPT (Oh et al., ASPLOS 2024).",
    ],
    "h100-80gb": [f"Fitted to {_VIDUR}. Attention and the host follow the RTX PRO 6000's."],
    "rtx4090": [f"Fitted to {_LLMSERVINGSIM}.", "The host and the link are the RTX PRO 6000's."],
    "rtxpro6000": [f"The Server Edition. Fitted to {_LLMSERVINGSIM}."],
}


def header_comments(name: str) -> list[str]:
    """Returns the comment lines at the top of a shipped sheet."""
    card = CARDS[name]
    machine = f"a link of {card.link_bytes_per_s / 1e9:.0f} GB/s, and {card.adapters} x {card.network_gbps} Gb/s"
    estimate = f"Estimated from its maker's figures, and the efficiencies of the {CARDS[nearest(card, MEASURED)].name}."
    return [
        f"The {card.name}, in machines with {machine} to the network.",
        *_SOURCES.get(name, [estimate]),
        "Written by tools/calibrate.py; docs/sheets.md says where each constant comes from.",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of timings that docs/sheets.md describes")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="store the sheets there, as in configs/devices")
    parser.add_argument("--no-check", action="store_true", help="only fit, without printing the errors")
    parser.add_argument(
        "--other-batches", type=Path, metavar="FILE", help="more of FasterTransformer's rows, to test on"
    )
    flags = parser.parse_args()
    try:
        sheets = fit_sheets(flags.data)
        if flags.write:
            for name, sheet in sheets.items():
                (flags.write / f"{name}.toml").write_text(format_sheet(sheet, header_comments(name)))
        if not flags.no_check:
            print_accuracy(flags.data, sheets, flags.other_batches)
    except (OSError, InvalidRequest) as error:
        sys.exit(f"calibrate: error: {error}")


if __name__ == "__main__":
    main()
