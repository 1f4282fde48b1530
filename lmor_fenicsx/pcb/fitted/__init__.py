"""The signal model: prisms on a plane mesh that follows the copper. See docs/signal-model.md."""
