"""A board as a stack of conducting sheets, cut to the copper's shape. See docs/heat-model.md."""
