"""Reduces the links of all sectors to the best server, interference, throughput and the uplink."""
