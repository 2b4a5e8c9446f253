// The map is in the grid's own metres: Leaflet's latitude is y, and its longitude x.
const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const [west, south, east, north] = data.bounds;
const bounds = L.latLngBounds([south, west], [north, east]);
const MOST_LABELS = 40;

const map = L.map("map", { crs: L.CRS.Simple, minZoom: -20, zoomSnap: 0, attributionControl: false });
map.fitBounds(bounds, { animate: false });
map.setMinZoom(map.getZoom() - 2);
map.setMaxZoom(Math.max(map.getZoom() + 2, Math.log2((64 * data.columns) / (east - west))));
L.control.scale({ imperial: false }).addTo(map);
const overlay = L.imageOverlay("data:,", bounds, { pane: "tilePane" });
let shown;

function textNode(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function drawSite(site) {
  const at = ([x, y]) => [site.at[1] + y, site.at[0] + x];
  const style = { ...data.siteStyle, weight: 1, fillOpacity: 1, smoothFactor: 0 };
  const wedge = L.polygon(site.ring.map(at), style).addTo(map);
  const name = textNode("span", site.id); // Leaflet would read a string as HTML
  if (data.sites.length > MOST_LABELS) return wedge.bindTooltip(name);
  const [x, y] = site.tip;
  const direction = Math.abs(x) > Math.abs(y) ? (x > 0 ? "right" : "left") : y > 0 ? "top" : "bottom";
  L.tooltip(at(site.tip), { content: name, direction, permanent: true, className: "name" }).addTo(map);
}

async function inflate(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function show(layer) {
  shown = layer;
  overlay.setUrl(`data:image/png;base64,${layer.png}`).addTo(map);
  element("meaning").textContent = layer.title;
  element("value").textContent = "Point at the map";
  element("place").textContent = "";
  element("legend").replaceChildren(
    ...layer.legend.map(([colour, label]) => {
      const row = textNode("li", label);
      row.prepend(document.createElement("span"));
      row.firstChild.style.background = colour;
      return row;
    }),
  );
  const size = `${+((east - west) / layer.shape[1]).toPrecision(3)} m`;
  const reduced = `Shown as ${layer.averaged ? "means over" : "a sample every"} ${size}. The GeoTIFF has every pixel.`;
  element("detail").textContent = layer.shape[1] < data.columns ? reduced : "";
  layer.planes ??= await inflate(layer.values);
  element("map").dataset.layer = shown.planes ? shown.name : "";
}

function valueAt(layer, x, y) {
  const [rows, columns] = layer.shape;
  const row = Math.floor(((north - y) / (north - south)) * rows);
  const column = Math.floor(((x - west) / (east - west)) * columns);
  if (row < 0 || row >= rows || column < 0 || column >= columns) return "outside the map";
  const byte = (plane) => layer.planes[(plane * rows + row) * columns + column];
  const code = [3, 2, 1, 0].reduce((sum, plane) => sum * 256 + byte(plane), 0);
  if (code === 0) return "no value";
  const value = (code + layer.offset) / 10 ** layer.decimals;
  return layer.names[value] ?? value.toFixed(layer.decimals) + layer.unit;
}

map.on("mousemove click", ({ latlng: { lng: x, lat: y } }) => {
  if (!shown.planes) return;
  element("value").textContent = valueAt(shown, x, y);
  element("place").textContent = `x ${x.toFixed(1)}, y ${y.toFixed(1)}`;
});
element("layer").onchange = () => show(data.layers[element("layer").selectedIndex]);
element("layer").onchange();
L.polyline(data.walls, { color: data.wallColour, weight: 1.5, interactive: false }).addTo(map);
data.sites.forEach(drawSite);
