"""Places on a board as people type them: a pad, a hole's x,y, or a point of a track."""

from lmor_fenicsx.boards.cli import units
from lmor_fenicsx.errors import LmorError


def in_millimetres(name: str) -> str:
    """A place such as "4in,30mm" without its units, and any other name as it is."""
    parts = name.split(",")
    if len(parts) != 2 or not all(units.split(part)[0] for part in parts):
        return name
    place = [f"{units.LENGTH(part):.12g}" for part in parts]
    units.check_all_or_none(parts)
    return ",".join(place)


def read_place(text: str) -> str:
    """A point such as "F.Cu@4in,30mm" without its units, and a pad as it is."""
    layer, at, point = (part.strip() for part in text.rpartition("@"))
    # Boards from Eagle have pads such as "U1.GND@2".
    if not at or ("," not in point and not layer.lower().endswith(".cu")):
        return text.strip()
    if not layer or point.count(",") != 1 or not all(units.split(x)[0] for x in point.split(",")):
        raise LmorError(
            f"{text!r} is not a point; give a layer, @, x, a comma and y, with decimal points, as "
            "in F.Cu@100.8,96."
        )
    return f"{layer}@{in_millimetres(point)}"
