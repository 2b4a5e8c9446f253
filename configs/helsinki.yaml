# Three fictional rooftop masts in central Helsinki, with buildings from an OpenStreetMap extract.
buildings: {path: ../data/helsinki/Helsinki.osm.pbf, default_height_m: 18}  # where there is no height or storey count
sites:
  path: ../data/helsinki/sites.csv
  defaults:  # the gain comes from the pattern file
    {frequency_mhz: 1800, power_w: 2, feeder_loss_db: 2, antenna: ../data/helsinki/panel-1800.msi}

grid: {resolution_m: 2, crs: "EPSG:3067", bounds: [385420, 6671460, 386470, 6673120]}
model: {name: cost-wi}
receiver: {height_m: 1.5, threshold_dbm: -95}
layers: [rx_power, coverage, best_server, building_height, flags]
