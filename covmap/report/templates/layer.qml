{% from "renderer.xml" import pipe %}
<!DOCTYPE qgis>
<qgis version="3.22.0" styleCategories="Symbology">
{{ pipe(raster, 1) }}
</qgis>
