# Written by `covmap plan`.
sites: {path: sites.csv}
grid:
  resolution_m: 10.0
  crs: local
  bounds: [-200.0, -10.0, 200.0, 10.0]
model: free-space
receiver: {threshold_dbm: -72.45}
