"""A study against measurements: how far off it is, and the correction that brings it nearer."""
