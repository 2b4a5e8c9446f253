# A department store with two doors, served by a street mast. Try other entry models: --set indoor=cost231-o2i-los
buildings: {path: ../data/department-store/store.geojson, crs: local}
openings: ../data/department-store/doors.csv
sites:
  - {id: street, x: 62, y: -10, height_m: 14, frequency_mhz: 8450, eirp_dbm: 40}

grid: {resolution_m: 0.2, bounds: [-5, -15, 107, 70]}
model: free-space
indoor: miura
receiver: {height_m: 0.3, threshold_dbm: -85}
