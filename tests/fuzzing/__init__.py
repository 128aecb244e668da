"""The parts from which the tests of the fuzz are made."""
