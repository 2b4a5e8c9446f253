# A fictional LTE network in central Helsinki: RSRP, SINR, throughput, uplink and covered addresses.
buildings: {path: ../data/helsinki/Helsinki.osm.pbf, default_height_m: 18}
sites:
  path: ../data/helsinki/sites.csv
  defaults:
    {frequency_mhz: 1800, bandwidth_mhz: 20, power_w: 40, feeder_loss_db: 2, antenna: ../data/helsinki/panel-1800.msi}

grid: {resolution_m: 2, crs: "EPSG:3067", bounds: [385420, 6671460, 386470, 6673120]}
model: {name: cost-wi}
network: {technology: lte, rsrp_threshold_dbm: -110, load: 0.5}  # docs/network.md has the presets
demand: ../data/helsinki/addresses.csv
zones: ../data/helsinki/zones.geojson

layers: [rsrp, coverage, best_server, server_count, sinr, throughput, uplink_limited]  # or: all
outputs: [qgis, report, png, polygons]
