"""Decisions that rest on many maps: which sites to build, where to point them, and what a change would do."""
