"""The buildings, the ground, the masts and the receivers within one window."""
