"""Declared quantities, their evaluation and their caching. Nothing here is specific to radio."""
