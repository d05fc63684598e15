"""Repeats the evaluation of ExeGPT (Oh et al., ASPLOS 2024) in simulation, and prints the published figures too."""

import argparse

from reproduction.case_study import print_case_study
from reproduction.monotonicity import print_monotonicity
from reproduction.overall import print_overall
from reproduction.shifts import print_shifts


def main() -> None:
    parts = {
        "overall": print_overall,
        "case-study": print_case_study,
        "monotonicity": print_monotonicity,
        "shifts": print_shifts,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="run only this part")
    flags = parser.parse_args()
    for name in [flags.only] if flags.only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
