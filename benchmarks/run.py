"""Benchmarks that run the library and its peers, check every answer, and print their ratios.

./run python benchmarks/run.py STUDY --help

`--peers` takes any of BoomerAMG, MUMPS, GAMG and old_factors, with commas between them. `--alone`
runs the library with no peer, and so with no true error.
"""

import argparse
import inspect
import os

import harness  # starts MPI, and finds the demos' models
from board_temperatures import board_details, board_heat, board_pitch, board_watch, whole_board
from campaign import campaign
from channels import channel_edits, channels
from edits import cube, growth, many_edits, plate, square
from gradients import gradient
from reader import reader
from scale import counts, large
from signals import lines, moved_track, stub
from stepping import time_steps
from wave_campaign import wave_campaign
from waves import coplanar, guide, maxwell, maxwell_accuracy

STUDIES = [square, plate, cube, time_steps, many_edits, growth, channels, channel_edits]
STUDIES += [large, counts, maxwell, maxwell_accuracy, board_heat, moved_track, stub, campaign]
STUDIES += [gradient, coplanar, guide, wave_campaign, reader]
STUDIES += [board_watch, board_details, board_pitch, whole_board, lines]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True, metavar="STUDY")
    for study in STUDIES:
        command = commands.add_parser(study.__name__, help=study.__doc__, description=study.__doc__)
        command.set_defaults(study=study)
        command.add_argument("--cpu", action="store_true", help="time by the processes' own clocks")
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
    if arguments.pop("cpu"):
        os.environ[harness.CPU_CLOCK] = "1"
    arguments.pop("study")(**arguments)


if __name__ == "__main__":
    main()
