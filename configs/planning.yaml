# One existing mast and 14 candidates, with fictional costs.
# Try: covmap plan configs/planning.yaml --count 3 --out out/plan
buildings: {path: ../data/san-francisco/buildings.gpkg, height_field: height}
terrain: ../data/san-francisco/terrain.tif
sites:
  path: ../data/planning/candidates.csv
  defaults: {frequency_mhz: 1800, eirp_dbm: 43}

grid: {resolution_m: 5, bounds: [551200, 4183550, 552400, 4184400]}
model: cost-wi
receiver: {threshold_dbm: -72}
layers: [rx_power, coverage, best_server]
