"""The files of `lmor pcb heat`, each written when it is no longer up to date."""

from collections.abc import Callable
from pathlib import Path

from lmor_fenicsx.boards.cli.heat_maps import PIXELS, draw_maps
from lmor_fenicsx.boards.cli.heat_report import as_html
from lmor_fenicsx.boards.cli.heat_result import HeatResult, as_json
from lmor_fenicsx.boards.cli.ranks import COMM, on_first_rank
from lmor_fenicsx.boards.cli.saving import save, save_together
from lmor_fenicsx.boards.temperatures import HeatMaps, Temperatures
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.files import writing


class HeatFiles:
    """The files that are named after a board, in a folder. Creation and writing are collective."""

    def __init__(self, folder: Path, board: Path) -> None:
        self._folder, self._stem = folder, board.stem
        self.field, self.json, self.report = map(self._path, (".vtu", ".json", ".html"))
        self._pictures: dict[str, bytes] = {}  # on rank 0
        self._drawn: Temperatures | None = None
        self._in_field: Temperatures | None = None
        with together(COMM), writing(self.report):
            pass  # a folder that cannot be made is named now, and not after the solve

    def picture(self, layer: str) -> Path:
        """A layer's heat map."""
        return self._path(f"-{layer.replace('.', '_')}.png")

    def write_field(self, solved: Temperatures) -> None:
        """The file for ParaView."""
        if solved is not self._in_field:
            save_together(self.field, solved.field.write)
            self._in_field = solved

    def write(self, result: HeatResult, *, live: bool, outdated: Callable[[], bool] = bool) -> bool:
        """The JSON file, the maps and the report. False if `outdated()` made rank 0 give up."""
        solved = result.temperatures
        on_first_rank(lambda: save(self.json, as_json(result)))
        if solved is not self._drawn:
            if on_first_rank(outdated):
                return False
            maps = solved.field.maps(PIXELS)
            if not on_first_rank(lambda: self._draw(solved, maps, outdated)):
                return False
            self._drawn = solved
        on_first_rank(lambda: save(self.report, as_html(result, self._pictures, live=live)))
        return True

    def _draw(self, solved: Temperatures, maps: HeatMaps, outdated: Callable[[], bool]) -> bool:
        pictures = {}
        for layer, png in draw_maps(solved, maps):
            if outdated():
                return False
            pictures[layer] = png
        for layer, png in pictures.items():
            save(self.picture(layer), png)
        for layer in self._pictures.keys() - pictures.keys():
            with writing(path := self.picture(layer)):
                path.unlink(missing_ok=True)
        self._pictures = pictures
        return True

    def _path(self, ending: str) -> Path:
        return self._folder / f"{self._stem}{ending}"
