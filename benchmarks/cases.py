"""The campaign's random models. Each is a function of a seed and its number alone.

All coefficients are piecewise constant Functions, so that a family compiles its forms once.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, div, ds, dx, grad, inner, sym

import lmor_fenicsx as lmor


@dataclass(frozen=True)
class Family:
    """`least` and `most` are cells along each axis, and `share` is how often it is drawn."""

    physics: str
    cell: str
    degree: int
    least: tuple[int, ...]
    most: tuple[int, ...]
    share: int


FAMILIES = {
    "scalar-P1-2D": Family("scalar", "triangle", 1, (8, 8), (26, 22), 8),
    "scalar-P2-2D": Family("scalar", "triangle", 2, (6, 5), (12, 10), 3),
    "scalar-P1-3D": Family("scalar", "tetrahedron", 1, (6, 3, 3), (8, 6, 4), 2),
    "scalar-Q1-3D": Family("scalar", "hexahedron", 1, (6, 3, 3), (8, 6, 4), 1),
    "scalar-P2-3D": Family("scalar", "tetrahedron", 2, (4, 2, 2), (4, 3, 3), 1),
    "elastic-P1-2D": Family("elastic", "triangle", 1, (8, 4), (16, 12), 3),
    "elastic-P2-2D": Family("elastic", "triangle", 2, (6, 3), (8, 6), 2),
    "elastic-P1-3D": Family("elastic", "tetrahedron", 1, (4, 2, 2), (6, 3, 3), 1),
    "curl-2D": Family("curl", "triangle", 1, (6, 6), (14, 12), 3),
    "curl-3D": Family("curl", "tetrahedron", 1, (4, 2, 2), (5, 3, 3), 1),
    "convection-2D": Family("convection", "triangle", 1, (8, 8), (20, 16), 3),
}
INTEGRALS = {
    "scalar": ("stiffness", "mass", "robin"),
    "elastic": ("shear", "dilation"),
    "curl": ("curl", "mass"),
    "convection": ("stiffness", "mass", "convection"),
}


class Case:
    """A model with a sequence of edits. `notes` says what was drawn.

    `a` and `L` are lists of (name of the parameter or None, {name of an integral: coefficient}).
    """

    def __init__(self, seed, number):
        self.rng, self.notes = np.random.default_rng([seed, number]), {}
        self.name = self.pick("family", {name: each.share for name, each in FAMILIES.items()})
        self.family = FAMILIES[self.name]
        self.physics = self.family.physics

    def build(self):
        """Apart from the creation, so that a case of an unwanted family costs nothing."""
        self.draw_mesh()
        self.draw_partition()
        self.draw_materials()
        self.draw_data()
        self.draw_parameters()
        self.draw_product()
        return self

    def pick(self, name, weights):
        """One of the keys, as often as its weight says."""
        odds = np.array(list(weights.values()))
        self.notes[name] = list(weights)[self.rng.choice(len(odds), p=odds / odds.sum())]
        return self.notes[name]

    def power(self, name, ranges):
        """Ten to an exponent from one of the weighted ranges."""
        self.notes[name] = 10 ** self.rng.uniform(*self.pick(name, ranges))
        return self.notes[name]

    def draw_mesh(self):
        family, rng = self.family, self.rng
        self.counts = rng.integers(family.least, family.most, endpoint=True)
        self.notes["cells"], d = self.counts.tolist(), len(self.counts)
        create = mesh.create_unit_square if d == 2 else mesh.create_unit_cube
        self.mesh = create(MPI.COMM_SELF, *self.notes["cells"], mesh.CellType[family.cell])
        x = self.mesh.geometry.x[:, :d]
        nodes = np.rint(x * self.counts)
        self.boxes = nodes[self.mesh.geometry.dofmaps[0]].min(axis=1)
        shape = (d,) if self.physics in ("elastic", "curl") else ()
        element = "N1curl" if self.physics == "curl" else "Lagrange"
        blocks = shape if self.physics == "elastic" else None
        self.V = fem.functionspace(self.mesh, (element, family.degree, blocks))
        self.scalars = fem.functionspace(self.mesh, ("DG", 0))
        self.densities = fem.functionspace(self.mesh, ("DG", 0, shape or None))
        self.sides = {
            name: fem.locate_dofs_topological(
                self.V, d - 1, mesh.locate_entities_boundary(self.mesh, d - 1, where)
            )
            for name, where in {
                "left": lambda x: x[0] < 1e-9,
                "ends": lambda x: abs(x[0] - 0.5) > 0.5 - 1e-9,
                "all": lambda x: x[0] > -1,
            }.items()
        }
        self.sides |= {"point": self.sides["left"][:1], "none": self.sides["left"][:0]}
        spacing = self.pick("spacing", {"even": 2, "graded": 1, "jittered": 2})
        if spacing == "jittered" and family.cell != "hexahedron":
            inside = np.all((nodes > 0) & (nodes < self.counts), axis=1)
            nodes[inside] += rng.uniform(-0.15, 0.15, nodes[inside].shape)
        self.length = self.power("length", {(0, 0): 3, (-6, 3): 1})
        self.extent = self.length * self.counts / self.counts[0]
        self.extent[self.pick("thin axis", dict.fromkeys(range(d), 1))] /= self.power(
            "stretch", {(0, 0): 6, (0, 2): 2, (2, 4): 1}
        )
        x[:] = (nodes / self.counts) ** (1.7 if spacing == "graded" else 1) * self.extent

    def draw_partition(self):
        rng = self.rng
        self.cuts = rng.integers(1, np.clip(self.counts // 3, 1, 4), endpoint=True)
        self.cuts[0] = max(self.cuts[0], 2)
        kind = self.pick("partition", {"boxes": 12, "graph": 5, "patches": 2, "scattered": 1})
        if kind == "boxes":
            self.subdomains = self.notes["subdomains"] = tuple(self.cuts.tolist())
        elif kind == "graph":
            self.subdomains = self.notes["subdomains"] = int(rng.integers(2, 10))
        else:
            cells = np.arange(len(self.boxes), dtype=np.int32)
            patches = np.unique(self.boxes // 3, axis=0, return_inverse=True)[1].ravel()
            labels = rng.integers(rng.integers(2, 6), size=len(cells), dtype=np.int32)
            labels = labels[patches if kind == "patches" else cells]
            self.subdomains = mesh.meshtags(self.mesh, len(self.counts), cells, labels)

    def region(self):
        """The cells of a box, placed by the cuts that a partition into boxes would have."""
        rng, counts, width = self.rng, self.counts, self.counts / self.cuts
        kind = rng.choice(["inside", "across", "touching", "channel", "anywhere"])
        size = rng.integers(1, np.maximum(counts // 3, 1), endpoint=True)
        low = rng.integers(0, counts - size, endpoint=True)
        if kind in ("inside", "across"):
            size = np.maximum(np.minimum(size, width.astype(int) - 2), 1)
            centre = (rng.integers(self.cuts) + 0.5) * width
            if kind == "across":
                size[0], centre[0] = max(size[0], 2), rng.integers(1, self.cuts[0]) * width[0]
            low = np.rint(centre - size / 2)
        elif kind == "touching":
            low[0] = 0
        elif kind == "channel":
            size[1:], low[0], size[0] = 1, rng.integers(2), counts[0] - 2
        self.notes.setdefault("regions", []).append(str(kind))
        return np.all((self.boxes >= low) & (self.boxes < low + size), axis=1)

    def coefficients(self, values):
        functions = {}
        for name, value in values.items():
            functions[name] = fem.Function(self.densities if name == "source" else self.scalars)
            functions[name].x.array[:] = value
        return functions

    def draw_materials(self):
        rng, length = self.rng, self.length
        self.modulus = self.power("modulus", {(0, 0): 2, (-12, 12): 1})
        self.contrast = self.power("contrast", {(0, 4): 8, (4, 12): 7, (12, 20): 4, (20, 20): 1})
        first, *_ = names = INTEGRALS[self.physics]
        levels, self.varied, self.wind = dict.fromkeys(names, 0.0) | {first: 1.0}, [first], None
        sides = {"left": 3, "ends": 3, "all": 2}
        if self.physics == "elastic":
            levels["dilation"] = self.power("dilation", {(-1, 1): 2, (2, 8): 1})
            self.varied = names
        elif self.physics == "curl":
            levels["mass"] = self.power("mass", {(-2, 3): 1, (-12, -2): 1}) / length**2
            self.varied, sides["none"] = [self.pick("varied", dict.fromkeys(names, 1))], 2
        elif self.physics == "convection":
            levels["mass"] = rng.integers(2) * self.power("mass", {(-3, 3): 1}) / length**2
            levels["convection"] = self.power("Peclet", {(-1, 2): 3, (2, 4): 1}) / length
        else:
            extra = self.pick("lower order", {None: 4, "mass": 2, "robin": 2, "both": 1})
            if extra in ("mass", "both"):
                levels["mass"] = self.power("mass", {(-2, 4): 3, (-10, -2): 1}) / length**2
            if extra in ("robin", "both"):
                levels["robin"] = self.power("robin", {(-2, 2): 2, (-8, 8): 1}) / length
            sides |= {"none": 6} if extra else {"point": 1}
        self.held = self.pick("held", sides)
        if self.physics == "convection":
            # The wind enters only where the values are fixed, so it takes no energy away.
            self.wind = np.array([1.0, rng.normal() * (self.held == "all")])
        self.levels = {name: self.modulus * level for name, level in levels.items()}
        self.a = [(None, self.coefficients(self.levels))]
        if levels.get("robin") and rng.integers(2):
            self.a[0][1]["robin"].x.array[self.boxes[:, 0] < self.counts[0] - 1] = 0
        strongest = self.contrast ** self.pick("strong share", {1.0: 4, 0.0: 2, 0.5: 1})
        self.factors = [f for f in (strongest, strongest / self.contrast) if f != 1]
        background = self.pick("background", {"even": 3, "log-normal": 3, "extreme": 1})
        if background != "even":
            exponents = rng.normal(size=len(self.boxes))
            if background == "extreme":
                exponents = np.log(strongest) - np.log(self.contrast) * rng.random(len(exponents))
            factors = np.clip(np.exp(exponents), strongest / self.contrast, strongest)
            self.set_material(self.a[0][1], slice(None), factors)
        for _ in range(rng.integers(1, 4)):
            self.set_material(self.a[0][1], self.region(), rng.choice(self.factors))

    def set_material(self, term, cells, factor):
        for name in self.varied:
            term[name].x.array[cells] = self.levels[name] * factor

    def draw_data(self):
        self.amplitude = self.power("amplitude", {(0, 0): 5, (-20, 20): 4, (-120, 120): 1})
        self.offset = 0.0
        if self.physics != "curl" and self.pick("offset", {False: 3, True: 1}):
            self.offset = self.amplitude * self.power("offset", {(2.467, 2.467): 1, (3, 9): 1})
        loads = {"source": 0.0} | ({"flux": 0.0} if self.physics == "scalar" else {})
        self.L, self.values = [(None, self.coefficients(loads))], fem.Function(self.V)
        self.loaded = self.held in ("none", "point") or self.pick("loaded", {True: 3, False: 1})
        self.draw_load()
        self.draw_values()
        self.outputs = {}
        if self.pick("outputs", {True: 1, False: 1}):
            self.outputs = {
                name: self.coefficients({"source": self.density(name)}) for name in ("even", "spot")
            }

    def density(self, kind):
        """Values of order one for a source."""
        shape = len(self.boxes), self.densities.dofmap.bs
        if kind == "rough":
            return self.rng.normal(size=shape).ravel()
        cells = self.region() if kind == "spot" else np.ones(shape[0])
        return np.outer(cells, self.rng.normal(size=shape[1])).ravel()

    def draw_load(self):
        """The offset is also the ambient value of the reaction and of the Robin term."""
        load, material = self.L[0][1], self.a[0][1]
        density = self.density(self.pick("source", {"even": 2, "spot": 2, "rough": 1}))
        size = self.loaded * self.amplitude * self.modulus / self.length**2
        load["source"].x.array[:] = size * density
        for name, integral in (("source", "mass"), ("flux", "robin")):
            if self.offset and integral in material:
                ambient = self.offset * material[integral].x.array
                load[name].x.array[:] = ambient + (size * density if name == "source" else 0)

    def draw_values(self):
        """With no load they are never constant, which would leave the solution no energy."""
        kinds = {"sloped": 2, "rough": 1} | ({"zero": 4, "by side": 2} if self.loaded else {})
        kind, size = self.pick("values", kinds), self.V.dofmap.bs
        values = self.rng.normal(size=len(self.values.x.array)) * (kind != "zero")
        if self.physics == "curl":
            values *= self.length / self.counts[0]
        elif kind in ("sloped", "by side"):
            x = self.V.tabulate_dof_coordinates()[:, : len(self.counts)] / self.extent
            x = x if kind == "sloped" else x[:, :1] > 0.5
            values = (x @ self.rng.normal(size=(x.shape[1], size))).ravel()
        self.values.x.array[:] = self.offset + self.amplitude * values

    @property
    def bcs(self):
        return [fem.dirichletbc(self.values, self.sides[self.held])] if self.held != "none" else []

    def draw_parameters(self):
        """`mu` scales some coefficients in a part of the cells, and `drive` a second load."""
        self.ranges, self.training = {}, None
        if not self.pick("parameters", {False: 2, True: 1}):
            return
        span, material = self.power("span", {(1, 4): 3, (4, 8): 1}), self.a[0][1]
        low = span ** -self.pick("below one", {0.0: 2, 0.5: 1, 1.0: 1})
        self.ranges["mu"] = lmor.Range(low, low * span, log=True)
        self.trained = np.geomspace(low, low * span, self.pick("training", {2: 2, 3: 1, 5: 1}))
        if len(self.trained) > 2 or self.rng.integers(2):
            self.training = [{"mu": mu} for mu in self.trained.tolist()]
        present = [name for name, level in self.levels.items() if level]
        scaled = self.pick("scaled", {tuple(self.varied): 2} | {(name,): 1 for name in present})
        # A wind that varies from cell to cell would not be free of divergence.
        everywhere = scaled == ("convection",) or self.pick("everywhere", {False: 3, True: 1})
        cells = everywhere | self.region() | self.region()
        self.a.append(("mu", self.coefficients(dict.fromkeys(material, 0.0))))
        moved = self.pick("moved", {True: 2, False: 1})
        for name in scaled:
            self.a[1][1][name].x.array[cells] = material[name].x.array[cells]
            material[name].x.array[cells] *= not moved
        if self.pick("drive", {False: 2, True: 1}):
            self.ranges["drive"] = lmor.Range(-1, 1)
            size = self.amplitude * self.modulus / self.length**2
            second = dict.fromkeys(self.L[0][1], 0.0) | {"source": size * self.density("spot")}
            self.L.append(("drive", self.coefficients(second)))
            self.training = self.training and [each | {"drive": 1.0} for each in self.training]

    def draw_product(self):
        """The symmetric part of `a` as it is at first, or that of an even material."""
        kinds = {"material": 3, "even": 1} | ({} if self.physics == "convection" else {None: 30})
        kind, self.product = self.pick("product", kinds), None
        if kind:
            values = summed(self.a, {"mu": 1.0}) if kind == "material" else self.levels
            self.product = self.coefficients({n: v for n, v in values.items() if n != "convection"})

    def coercivity(self, point):
        """Every integral of the product is semi-definite, so their least ratio is a true bound."""
        material, ratios = summed(self.a, point), []
        for name, function in self.product.items():
            present = function.x.array > 0
            ratios += (material[name][present] / function.x.array[present]).tolist()
        return min(ratios) * (1 - 1e-12)

    def form(self, term):
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        wind = None if self.wind is None else fem.Constant(self.mesh, self.wind)
        integrals = {
            "stiffness": lambda c: c * inner(grad(u), grad(v)) * dx,
            "mass": lambda c: c * inner(u, v) * dx,
            "robin": lambda c: c * inner(u, v) * ds,
            "shear": lambda c: 2 * c * inner(sym(grad(u)), sym(grad(v))) * dx,
            "dilation": lambda c: c * inner(div(u), div(v)) * dx,
            "curl": lambda c: c * inner(curl(u), curl(v)) * dx,
            "convection": lambda c: c * inner(ufl.dot(wind, grad(u)), v) * dx,
            "source": lambda c: inner(c, v) * dx,
            "flux": lambda c: inner(c, v) * ds,
        }
        return sum(integrals[name](coefficient) for name, coefficient in term.items())

    def problem(self, **options):
        options = self.pick_options() | options
        a, L = (
            [((lambda p, n=name: p[n]) if name else 1.0, self.form(term)) for name, term in terms]
            for terms in (self.a, self.L)
        )
        return lmor.LocalizedProblem(
            a,
            L,
            self.bcs,
            subdomains=self.subdomains,
            parameters=self.ranges or None,
            product=self.product and self.form(self.product),
            outputs={name: self.form(term) for name, term in self.outputs.items()},
            options=lmor.Options(
                training_set=self.training,
                coercivity=self.product and self.coercivity,
                progress=False,
                **options,
            ),
        )

    def pick_options(self):
        """Without training or enrichment even small models have errors well above round-off."""
        options = {
            "training": {None: 2, "none": 1},
            "max_enrichments": {100: 8, 2: 1, 0: 1},
            "local_solver": {"auto": 9, "sparse": 1},
            "reduced_solver": {"auto": 19, "distributed": 1},
            "seed": dict.fromkeys(range(100), 1),
        }
        return {name: self.pick(f"option {name}", weights) for name, weights in options.items()}

    def calls(self):
        """Edits the model, and yields what it did, the parameters to solve for, and `tol`."""
        edits = {"material": 5, "load": 2, "values": 2, "sides": 1, "tol": 1, "nothing": 1}
        edit, tol = "first", self.power("tol", {(-4, -1): 2, (-8, -4): 1})
        for _ in range(self.rng.integers(2, 7)):
            if edit == "material":
                factor = self.rng.choice([1.0, *self.factors]) ** self.rng.choice([1, 1, 0.3])
                self.set_material(self.a[self.rng.integers(len(self.a))][1], self.region(), factor)
            elif edit == "load":
                self.draw_load()
            elif edit == "values":
                self.draw_values()
            elif edit == "sides":
                self.held = "ends" if self.held in ("left", "point", "none") else "all"
            elif edit == "tol":
                tol = self.power("tol", {(-8, -1): 1})
            yield edit, [self.point() for _ in range(self.sweep_length())], tol
            edit = self.pick("edit", edits)

    def sweep_length(self):
        return self.rng.choice([1, 1, 2, 3]) if self.ranges else 1

    def point(self):
        if not self.ranges:
            return {}
        between = np.exp(self.rng.uniform(*np.log(self.trained[[0, -1]])))
        point = {"mu": float(self.rng.choice(self.trained) if self.rng.integers(2) else between)}
        return point | ({"drive": self.rng.uniform(-1, 1)} if "drive" in self.ranges else {})

    def is_trained(self, point):
        return not point or point["mu"] in self.trained


def at(terms, point):
    """The terms as (theta, {name of an integral: values by cell})."""
    return [
        (point[name] if name else 1.0, {integral: c.x.array for integral, c in term.items()})
        for name, term in terms
    ]


def summed(terms, point):
    """The values by cell of each integral's coefficient, over all terms."""
    terms = at(terms, point)
    return {name: sum(theta * term[name] for theta, term in terms) for name in terms[0][1]}
