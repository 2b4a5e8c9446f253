"""Draws a run's project with QGIS, as it opens. Needs QGIS's Python: python3 render.py OUT/covmap.qgz map.png"""

import os
import sys

from qgis import core
from qgis.PyQt.QtGui import QFont

WIDTH_MM, KEY_MM, DPI = 200, 62, 130

os.environ["QT_QPA_PLATFORM"] = "offscreen"
application = core.QgsApplication([], False)
application.initQgis()
project = core.QgsProject.instance()
if not project.read(sys.argv[1]):
    sys.exit(project.error())
extent = project.viewSettings().defaultViewExtent()
height_mm = WIDTH_MM * extent.height() / extent.width()

layout = core.QgsPrintLayout(project)
layout.initializeDefaults()
layout.pageCollection().page(0).setPageSize(core.QgsLayoutSize(WIDTH_MM + KEY_MM, height_mm))
view = core.QgsLayoutItemMap(layout)
view.attemptResize(core.QgsLayoutSize(WIDTH_MM, height_mm))
view.setExtent(extent)
layout.addLayoutItem(view)

legend = core.QgsLayoutItemLegend(layout)
legend.setAutoUpdateModel(False)
tree = legend.model().rootGroup()
tree.clear()
for layer in project.layerTreeRoot().checkedLayers():
    if layer.name() not in ("sites", "hillshade"):
        node = tree.addLayer(layer)
        if layer.providerType() == "gdal":  # leave out the band's name
            entries = len(legend.model().layerLegendNodes(node))
            core.QgsMapLayerLegendUtils.setLegendNodeOrder(node, list(range(1, entries)))
            legend.model().refreshLayerLegend(node)
for part in (core.QgsLegendStyle.Subgroup, core.QgsLegendStyle.SymbolLabel):
    legend.setStyleFont(part, QFont("DejaVu Sans", 9))
legend.attemptMove(core.QgsLayoutPoint(WIDTH_MM + 1, 0))
layout.addLayoutItem(legend)

bar = core.QgsLayoutItemScaleBar(layout)
bar.setLinkedMap(view)
bar.applyDefaultSize()
bar.setNumberOfSegments(2)
bar.attemptMove(core.QgsLayoutPoint(WIDTH_MM + 3, height_mm - 14))
layout.addLayoutItem(bar)

settings = core.QgsLayoutExporter.ImageExportSettings()
settings.dpi, settings.exportMetadata = DPI, False
core.QgsLayoutExporter(layout).exportToImage(sys.argv[2], settings)
os._exit(0)  # QGIS can crash while Python tears it down
