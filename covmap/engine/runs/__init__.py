"""Whole maps: their tiles, threads and clusters, their files and summaries, and batches of them."""
