# Three fictional masts in North Beach, San Francisco. File paths are relative to this file.
buildings: {path: ../data/san-francisco/buildings.gpkg, height_field: height}
terrain: {path: ../data/san-francisco/terrain.tif}
sites: ../data/san-francisco/sites.csv

grid: {resolution_m: 2, bounds: [551200, 4183550, 552400, 4184400]}  # in the buildings' CRS
model: {name: cost-wi}  # delete this line and `fading` to use the default, hybrid
receiver: {height_m: 1.5, threshold_dbm: -95}
fading: {name: lognormal, sigma_db: 8}
layers: [rx_power, path_loss, coverage, outage, best_server, flags]  # or: all
