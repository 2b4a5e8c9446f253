"""From the links of every sector to the best server, interference and the uplink."""
