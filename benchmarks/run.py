"""Benchmarks that run the library and its peers, check every answer, and print their ratios.

./run python benchmarks/run.py STUDY --help
"""

import argparse
import inspect

import harness  # noqa: F401  (starts MPI, and finds the demos' models)
from boards import board_heat, moved_track, stub
from channels import channel_edits, channels
from edits import box, growth, square
from maxwell import maxwell, maxwell_accuracy
from scale import counts, large

STUDIES = [square, box, growth, channels, channel_edits, large, counts]
STUDIES += [maxwell, maxwell_accuracy, board_heat, moved_track, stub]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True, metavar="STUDY")
    for study in STUDIES:
        command = commands.add_parser(study.__name__, help=study.__doc__, description=study.__doc__)
        command.set_defaults(study=study)
        for name, parameter in inspect.signature(study).parameters.items():
            if (default := parameter.default) is parameter.empty:
                command.add_argument(name, type=parameter.annotation)
            elif default is False:
                command.add_argument(f"--{name}", action="store_true")
            else:
                command.add_argument(
                    f"--{name}", type=type(default), default=default, help=f"default: {default}"
                )
    arguments = vars(parser.parse_args())
    arguments.pop("study")(**arguments)


if __name__ == "__main__":
    main()
