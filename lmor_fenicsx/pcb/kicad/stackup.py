"""The layers of a board in the direction of its thickness. Lengths are in mm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

from lmor_fenicsx.errors import LmorError

# KiCad's values for a new board: FR-4, with copper of one ounce per square foot.
BOARD_THICKNESS = 1.6
COPPER_THICKNESS = 0.035
PERMITTIVITY = 4.5
LOSS_TANGENT = 0.02
MASK_THICKNESS = 0.01
MASK_PERMITTIVITY = 3.3


@dataclass(frozen=True)
class Layer:
    """A sheet of copper or of laminate.

    Attributes:
        name: For copper, KiCad's name: "F.Cu", "In1.Cu", ..., "B.Cu". Any other is laminate.
        thickness: In mm.
        permittivity: The laminate's relative permittivity. On a copper layer it is not used;
            see `Stackup.laminate`.
        loss_tangent: The laminate's, likewise.
    """

    name: str
    thickness: float
    permittivity: float = PERMITTIVITY
    loss_tangent: float = LOSS_TANGENT

    def __post_init__(self) -> None:
        for what, value, least in [
            ("thickness in mm", self.thickness, 1e-6),
            ("relative permittivity", self.permittivity, 1),
            ("loss tangent", self.loss_tangent, 0),
        ]:
            if not (isinstance(value, Real) and least <= float(value) < math.inf):
                raise LmorError(
                    f"The {what} of the layer {self.name!r} is {value!r}; "
                    f"give a finite number of at least {least:g}."
                )

    @property
    def is_copper(self) -> bool:
        """Whether this is a copper layer."""
        return self.name.endswith(".Cu")


@dataclass(frozen=True)
class Stackup:
    """Copper, laminate and solder mask. z rises from 0 at the bottom copper's underside.

    Attributes:
        layers: From top to bottom. Copper comes first and last, and between two copper layers
            lie one or more of laminate.
        origin: "file", "default" or "user": where the values come from.
        masks: The solder mask on the top and on the bottom; None for a bare side. They count
            neither in `thickness` nor in a comparison.
    """

    layers: Sequence[Layer]
    origin: str = "user"
    masks: tuple[Layer | None, Layer | None] = field(default=(None, None), compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", tuple(self.layers))
        if not all(isinstance(layer, Layer) for layer in self.layers):
            raise LmorError("A stack-up is a list of `Layer(name, thickness, ...)`, top first.")
        masks = self.masks if isinstance(self.masks, tuple | list) else ()
        if len(masks) != 2 or not all(isinstance(mask, Layer | None) for mask in masks):
            raise LmorError(f"`masks` is {self.masks!r}; pass a `Layer` or None for each side.")
        object.__setattr__(self, "masks", tuple(masks))
        names = [layer.name for layer in self.layers]
        kinds = "".join("c" if layer.is_copper else "l" for layer in self.layers)
        if kinds[:1] + kinds[-1:] != "cc" or "cc" in kinds or "l" not in kinds:
            raise LmorError(
                f"The stack-up has the layers {names}; it must begin and end with copper (names "
                "that end in .Cu), and have laminate between any two copper layers."
            )
        if len(set(names)) < len(names):
            raise LmorError(f"The stack-up has the layers {names}; give each a name of its own.")

    @classmethod
    def uniform(
        cls,
        copper_layers: Sequence[str],
        thickness: float = BOARD_THICKNESS,
        *,
        copper_thickness: float = COPPER_THICKNESS,
        permittivity: float = PERMITTIVITY,
        loss_tangent: float = LOSS_TANGENT,
    ) -> "Stackup":
        """Evenly spaced copper layers in one laminate; `thickness` includes the copper."""
        count = len(copper_layers)
        gap = (thickness - count * copper_thickness) / max(count - 1, 1)
        if not gap > 0:
            raise LmorError(
                f"{count} copper layers of {copper_thickness:g} mm leave no laminate in a board "
                f"of {thickness:g} mm; give a greater thickness."
            )
        layers = []
        for k, name in enumerate(copper_layers):
            if k:
                layers.append(Layer(f"dielectric {k}", gap, permittivity, loss_tangent))
            layers.append(Layer(name, copper_thickness))
        return cls(layers)

    @property
    def copper_layers(self) -> tuple[str, ...]:
        """The names of the copper layers, from top to bottom."""
        return tuple(layer.name for layer in self.layers if layer.is_copper)

    @property
    def thickness(self) -> float:
        """From the underside of the bottom copper to the upper side of the top copper."""
        return math.fsum(layer.thickness for layer in self.layers)

    def z(self, name: str) -> tuple[float, float]:
        """The heights of a layer's lower and upper face. Neighbours share theirs exactly."""
        downwards = [layer.thickness for layer in self.layers[self._index(name) :]]
        return math.fsum(downwards[1:]), math.fsum(downwards)

    def laminate(self, name: str) -> Layer | None:
        """What fills a layer where it has no copper; None, for air, on the two outer layers.

        That is the layer itself if it is laminate, and for inner copper the laminate above it.
        """
        k = self._index(name)
        if k in (0, len(self.layers) - 1):
            return None
        return self.layers[k - 1] if self.layers[k].is_copper else self.layers[k]

    def _index(self, name: str) -> int:
        names = [layer.name for layer in self.layers]
        if name not in names:
            raise LmorError(f"The stack-up has no layer {name!r}; choose from {names}.")
        return names.index(name)
