"""Comparison of a study with measurements, and calibration to them."""
