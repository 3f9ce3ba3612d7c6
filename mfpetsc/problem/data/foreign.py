"""Formats that the field uses and that are not read here, each with a way to convert it."""

import re

_GDAL = "Convert it with GDAL: ogr2ogr -f GeoJSON floor.geojson FILE"
_PICTURE = "Export it as a PNG picture"
_FORMATS = {
    rb"(?:\xef\xbb\xbf)?(?:\s*999\r?\n.*\n)*\s*0\s+SECTION|AutoCAD Binary DXF": ("a DXF drawing", _GDAL),
    rb"AC10\d\d": ("a DWG drawing", f"Save it as DXF. {_GDAL}"),
    rb"ISO-10303-21": ("an IFC or STEP model", "Export one storey as DXF or as a PNG picture"),
    rb"\0\0\x27\x0a": ("a shapefile", _GDAL),
    rb"(?s)SQLite format 3\0.{52}GP": ("a GeoPackage", _GDAL),
    rb"SQLite format 3\0": (
        "an SQLite database",
        'Export a table, as in: sqlite3 -header -csv FILE "select * from trajectory_data" > table.csv',
    ),
    rb"\x89HDF": (
        "an HDF5 file",
        "Export a dataset, as in: pandas.DataFrame(h5py.File(FILE)['trajectory'][:]).to_csv('table.csv', index=False)",
    ),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", "Open it with xarray, and give its array in Python"),
    rb"PAR1": ("a Parquet table", "Export it: pandas.read_parquet(FILE).to_csv('table.csv', index=False)"),
    rb"\xd0\xcf\x11\xe0": ("a spreadsheet or another Office file", "Save the sheet as CSV"),
    rb"\x1f\x8b": ("a gzip archive", "Unpack it"),
    rb"%PDF": ("a PDF", _PICTURE),
    rb"(?s)RIFF.{4}WEBP|II\+\0|MM\0\+": ("a WebP or BigTIFF picture", _PICTURE),
    rb"(?s)\W*<.*<svg|\W*<svg": ("an SVG drawing", _PICTURE),
    rb"\W*<\?xml": ("XML", "Give positions as CSV, and a floor as WKT or GeoJSON"),
}
_JSON = rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*[\[{]|\{\s*")'
_HEAD = 2000


def foreign_format(data: bytes, wanted: str) -> str | None:
    """What the data is, and what to do, if it is of such a format."""
    formats = dict(_FORMATS)
    if wanted == "table" and b'"coordinates"' not in data:
        formats[_JSON] = "JSON", "Export a table: pandas.json_normalize(json.load(FILE)).to_csv('table.csv')"
    for signature, (name, way) in formats.items():
        if re.match(signature, data[:_HEAD]):
            return f"it is {name}, which is not read. {way}"
    return None
