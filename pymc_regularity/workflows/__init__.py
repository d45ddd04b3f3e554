"""Whole analyses: fits, tests of theory, frontiers, calibration and saved files."""
