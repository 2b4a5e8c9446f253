"""Figures drawn from finished pixels."""
