"""The files of `lmor pcb sweep`, each written when it is no longer up to date."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lmor_fenicsx.boards.cli.curves import Curves
from lmor_fenicsx.boards.cli.files import Files, as_png
from lmor_fenicsx.boards.cli.ranks import on_first_rank
from lmor_fenicsx.boards.cli.saving import remove, save, save_together
from lmor_fenicsx.boards.cli.sweep_plots import PLOTS, draw_plots, plan
from lmor_fenicsx.boards.cli.sweep_report import as_html
from lmor_fenicsx.boards.cli.sweep_result import SweepResult, as_json

_DPI, _MESH_DPI = 110, 150


class SweepFiles(Files):
    """With Touchstone files and plots. Creation and writing are collective."""

    def __init__(self, folder: Path, board: Path, ports: int) -> None:
        super().__init__(folder, board, "-sweep")  # those of `heat` may be in the same folder
        self.touchstones = self._path(f".s{ports}p"), self._path(f"-mixed.s{ports}p")
        self._drawn: Sequence[Curves] | None = None
        # So that a plot which an earlier run left, and this one cannot draw, is removed.
        self._pictures = {prefix + name: b"" for prefix in ("", "mixed-") for name in PLOTS}

    def picture(self, name: str) -> Path:
        """The file of a plot such as "phase" or "mixed-phase", or of the "model"."""
        return self._path(f"-{name}".removesuffix("-magnitude") + ".png")

    @property
    def pictures(self) -> list[Path]:
        """Those that were written last. On rank 0."""
        return [self.picture(name) for name in self._pictures]

    def write(
        self,
        result: SweepResult,
        draw_model: Callable[[Any], None],
        *,
        live: bool,
        outdated: Callable[[], bool],
    ) -> bool:
        """All files, the Touchstone files first. False if `outdated()` made rank 0 give up."""
        for path, curves in zip(self.touchstones, result.views, strict=False):
            save_together(path, curves.now.write_touchstone)
        for path in self.touchstones[len(result.views) :]:
            on_first_rank(partial(remove, path))
        on_first_rank(lambda: save(self.json, as_json(result)))
        if result.views is not self._drawn:
            drawn = _draw(result.views, draw_model)
            if not on_first_rank(lambda: self._replace_pictures(drawn, outdated)):
                return False
            self._drawn = result.views
        on_first_rank(lambda: save(self.report, as_html(result, self._pictures, live=live)))
        return True


def _draw(
    views: Sequence[Curves], draw_model: Callable[[Any], None]
) -> Iterator[tuple[str, bytes]]:
    for curves in views:
        for name, figure in draw_plots(curves):
            yield "mixed-" * curves.is_mixed + name, as_png(figure, _DPI)
    yield "model", as_png(plan(draw_model), _MESH_DPI)
