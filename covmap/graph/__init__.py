"""Declared quantities, their evaluation and their caching. Nothing here knows of radio."""
