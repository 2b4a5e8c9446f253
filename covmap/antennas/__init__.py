"""Antenna gain towards a receiver, relative to the peak of the pattern."""
