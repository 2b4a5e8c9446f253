# Wi-Fi in a fictional two-storey office. The floor plan is in local metres and is not georeferenced.
floor_plan: {path: ../data/office/walls.csv, storey_height_m: 3.2}
sites:
  - {id: ground-west, x: 7, y: 9, floor: 0, height_m: 2.7, frequency_mhz: 5200, eirp_dbm: 20}
  - {id: ground-east, x: 28, y: 9, floor: 0, height_m: 2.7, frequency_mhz: 5200, eirp_dbm: 20}
  - {id: first, x: 23, y: 5, floor: 1, height_m: 2.7, frequency_mhz: 5200, eirp_dbm: 20}

grid: {resolution_m: 0.1}
model: multi-wall
receiver: {height_m: 1, threshold_dbm: -67, floors: all}
fading: {sigma_db: 4}
layers: [rx_power, coverage, best_server, wall_count]
