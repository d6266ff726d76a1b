"""The command line. It only wires the library together, and imports it late so that help is quick."""
