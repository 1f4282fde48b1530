"""Tables for the terminal."""

from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]], *, texts: int = 1) -> list[str]:
    """The rows in columns, without the empty ones. All but the first `texts` are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(width) if k < texts else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            if width
        ]
        lines.append("   ".join(cells).rstrip())
    return lines
