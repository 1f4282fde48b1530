"""The path under which the API reference lists `MeshedField`."""

from lmor_fenicsx.problems.meshed_field import MeshedField as MeshedField
