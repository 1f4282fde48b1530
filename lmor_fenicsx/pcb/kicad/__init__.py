"""Reading a KiCad file into a board's shapes and stack-up."""
