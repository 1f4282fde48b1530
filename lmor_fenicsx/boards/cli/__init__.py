"""The parts of `lmor pcb`: its options, what it prints and writes, and `--watch`."""
