"""The files of `lmor pcb heat`, each written when it is no longer up to date."""

from collections.abc import Callable
from pathlib import Path

from lmor_fenicsx.boards.cli.files import Files
from lmor_fenicsx.boards.cli.heat_maps import PIXELS, draw_maps
from lmor_fenicsx.boards.cli.heat_report import as_html
from lmor_fenicsx.boards.cli.heat_result import HeatResult, as_json
from lmor_fenicsx.boards.cli.ranks import on_first_rank
from lmor_fenicsx.boards.cli.saving import save, save_together
from lmor_fenicsx.boards.temperatures import Temperatures


class HeatFiles(Files):
    """With a heat map of each layer and the field. Creation and writing are collective."""

    def __init__(self, folder: Path, board: Path) -> None:
        super().__init__(folder, board)
        self.field = self._path(".vtu")
        self._drawn: Temperatures | None = None
        self._in_field: Temperatures | None = None

    def write_field(self, solved: Temperatures) -> None:
        """The file for ParaView."""
        if solved is not self._in_field:
            save_together(self.field, solved.field.write)
            self._in_field = solved

    def write(self, result: HeatResult, *, live: bool, outdated: Callable[[], bool]) -> bool:
        """The JSON file, the maps and the report. False if `outdated()` made rank 0 give up."""
        solved = result.temperatures
        on_first_rank(lambda: save(self.json, as_json(result)))
        if solved is not self._drawn:
            if on_first_rank(outdated):
                return False
            maps = solved.field.maps(PIXELS)
            if not on_first_rank(lambda: self._replace_pictures(draw_maps(solved, maps), outdated)):
                return False
            self._drawn = solved
        on_first_rank(lambda: save(self.report, as_html(result, self._pictures, live=live)))
        return True
