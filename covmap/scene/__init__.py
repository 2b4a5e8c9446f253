"""The DEM, buildings, land cover and floor plan within one window, and the receivers among them."""
