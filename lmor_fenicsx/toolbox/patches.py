"""The transfer operator of one subdomain, in a model that is too large to be meshed whole."""

from lmor_fenicsx.checks import is_count
from lmor_fenicsx.decomposition.block import indices
from lmor_fenicsx.decomposition.sparse_problem import SparseProblem
from lmor_fenicsx.decomposition.topology import Patch
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.local_records import create_block
from lmor_fenicsx.fem.statement import Statement
from lmor_fenicsx.linalg.factorization import ONE_RANK
from lmor_fenicsx.meshing.local.local_mesh import Mesher
from lmor_fenicsx.meshing.local.subdomain_mesh import create_subdomain_mesh
from lmor_fenicsx.parameters import evaluate
from lmor_fenicsx.runtime.stage import located
from lmor_fenicsx.sources.local_source import FormsFunction
from lmor_fenicsx.sources.seams import describe, join
from lmor_fenicsx.toolbox.assembled import Point
from lmor_fenicsx.toolbox.sparse_transfer import SparseTransfer

__all__ = ["Neighbourhood"]


class Neighbourhood:
    """A subdomain and those that touch it, meshed and assembled on the calling rank alone.

    Args:
        mesher: As for `MeshedProblem`, like `forms`.
        label: The subdomain in the middle.

    Attributes:
        blocks: By subdomain.
    """

    def __init__(self, mesher: Mesher, forms: FormsFunction, label: int) -> None:
        grid = mesher.grid
        if not (is_count(label, 0) and label < len(grid)):
            raise LmorError(f"There is no subdomain {label!r}; pass 0 to {len(grid) - 1}.")
        try:
            present = mesher.keys(sorted(grid.around([label])))
            groups = sorted(mesher.groups())
            meshes = {d: mesher.mesh(d) for d in present}
        finally:
            mesher.release()
        if label not in meshes:
            raise LmorError(f"Subdomain {label} is empty; choose one that has cells.")
        statements, described = {}, {}
        for d, local in meshes.items():
            with located((d,)):
                tagged = create_subdomain_mesh(local, groups)
                statements[d] = Statement(forms(tagged), tagged.mesh, tagged.cut)
                described[d] = describe(grid, d, local, tagged, statements[d])
        self._label, self._thetas = label, statements[label].forms.thetas
        self.blocks = {}
        for d, own in described.items():
            # A neighbour that is not meshed is taken to have just what it shares with this one.
            rims = {
                e: described[e].rim.towards(grid, d) if e in meshes else own.rim.on_cuts(grid, e)
                for e in grid.around([d]) - {d}
                if e in meshes or e not in grid.around([label])
            }
            with located((d,)):
                joined = join(d, own, rims)
                parts = statements.pop(d).assemble()
                self.blocks[d] = create_block(joined.unknowns, joined.fixed, joined.lift, *parts)

    def transfer_operator(self, parameters: Point = None) -> SparseTransfer:
        """From values on the outer cuts to the solution's in the middle subdomain's interior.

        That is the thesis' operator for the basic decomposition. The call factorizes the matrix;
        use the result in a `with` block.
        """
        weights = (*evaluate(self._thetas, dict(parameters or {}), "`a`"), 0.0)
        patch = Patch(self.blocks, {d: block.outline for d, block in self.blocks.items()})
        problem = SparseProblem(patch, self.blocks, weights, ONE_RANK, shifted=False)
        source = indices([slice(problem.free.stop, problem.matrix.shape[0])])
        return SparseTransfer(problem.matrix, source, indices([problem.interiors[self._label]]))
