"""From the links of every sector to the best server, interference, throughput and the uplink."""
