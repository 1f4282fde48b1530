"""The files of a command that are named after its board, and the pictures among them."""

import io
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from lmor_fenicsx.boards.cli.ranks import COMM
from lmor_fenicsx.boards.cli.saving import remove, save
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.files import writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Files:
    """A report, a JSON file and pictures in a folder. Creation is collective.

    Args:
        folder: It is made if it is missing.
        board: The board's file.
        ending: What follows the board's name in the names of the report and the JSON file.
    """

    def __init__(self, folder: Path, board: Path, ending: str = "") -> None:
        self._folder, self._stem = folder, board.stem
        self.json, self.report = self._path(f"{ending}.json"), self._path(f"{ending}.html")
        self._pictures: dict[str, bytes] = {}  # on rank 0
        with together(COMM), writing(self.report):
            pass  # a folder that cannot be made is named now, and not after the solve

    def picture(self, name: str) -> Path:
        """A picture's file."""
        return self._path(f"-{name.replace('.', '_')}.png")

    def _replace_pictures(
        self, drawn: Iterable[tuple[str, bytes]], outdated: Callable[[], bool]
    ) -> bool:
        """Save all of these PNGs in place of the last ones, or none if `outdated()` meanwhile."""
        pictures = {}
        for name, png in drawn:
            if outdated():
                return False
            pictures[name] = png
        for name, png in pictures.items():
            save(self.picture(name), png)
        for name in self._pictures.keys() - pictures.keys():
            remove(self.picture(name))
        self._pictures = pictures
        return True

    def _path(self, ending: str) -> Path:
        return self._folder / f"{self._stem}{ending}"


def as_png(figure: "Figure", dpi: int) -> bytes:
    """The content of a figure's file."""
    file = io.BytesIO()
    with warnings.catch_warnings():
        # The tables have the name whole; a letter that the font lacks is a box in the picture.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return file.getvalue()
