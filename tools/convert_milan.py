"""Turn a Milan trace with a column for each slot into one with a row for each cell and slot."""

import argparse
import gzip
from pathlib import Path

from edged.errors import EdgedError
from edged.lab.milan.city import SLOTS, time_of_day
from edged.lab.milan.times import parse_moment
from tools.milan_wide import ASSUMED_START, read_wide


def convert(wide: Path, out: Path, start: int) -> int:
    """Write `out`, which must be new, and count its rows."""
    count = 0
    with gzip.open(out, "xt") if out.suffix == ".gz" else open(out, "x") as file:
        try:
            file.write("square_id,time,internet\n")
            for cell, values in read_wide(wide):
                for slot, value in enumerate(values, start):
                    if value is not None:
                        day = f"day-{slot // SLOTS + 1} " if len(values) > SLOTS else ""
                        file.write(f"{cell},{day}{time_of_day(slot % SLOTS)},{value!r}\n")
                        count += 1
        except BaseException:
            out.unlink()
            raise
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wide", type=Path, help="a file that begins square_id,slot0,slot1")
    parser.add_argument("out", type=Path, help="a new file; a name ending in .gz compresses it")
    parser.add_argument(
        "--start",
        metavar="HH:MM",
        default=ASSUMED_START,
        help="the time in Rome of the first slot (default: %(default)s)",
    )
    arguments = parser.parse_args()
    try:
        start = parse_moment(arguments.start).slot
        count = convert(arguments.wide, arguments.out, start)
    except (EdgedError, OSError) as error:
        parser.exit(1, f"{parser.prog}: {error}\n")
    print(f"Wrote {count:,} rows to {arguments.out}, taking {time_of_day(start)} as the first slot")


if __name__ == "__main__":
    main()
