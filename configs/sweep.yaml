# A batch of twelve maps of North Beach: three bands, two mast heights and two models.
# `covmap run configs/sweep.yaml --out out/sweep` gives each a folder, and compares them in comparison.csv.
buildings: {path: ../data/san-francisco/buildings.gpkg, height_field: height}
terrain: {path: ../data/san-francisco/terrain.tif}
sites: ../data/san-francisco/sites.csv

grid: {resolution_m: 4, bounds: [551200, 4183550, 552400, 4184400]}
receiver: {threshold_dbm: -90}
layers: [rx_power, coverage]
outputs: [qgis]

sweep:
  sites.frequency_mhz: [800, 1400, 1800]
  sites.height_above_roof_m: [3, 12]
  model: [cost-wi, p1411-rooftop]
