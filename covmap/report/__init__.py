"""Presentation of results: legends, pictures, the HTML report, the QGIS project, KMZ and polygons."""
