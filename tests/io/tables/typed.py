"""A small named net, and files as people save them."""

import copy
import zipfile
from functools import cache

import openpyxl
import pandapower as pp

import pp_mer as pm
from tests.nets import chain

_ODF = "urn:oasis:names:tc:opendocument:xmlns"


@cache
def _village():
    net = chain([2.0, 2.0, 2.0])
    net.bus["name"] = ["Umspannwerk", "Mühle", "Klinik, Süd", "Schule"]
    net.line["name"] = ["L-A", "L-B", "L-C"]
    net.load["name"] = ["Mill", "Clinic", "School"]
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", name="T1", in_service=False)
    return net


def village():
    return copy.deepcopy(_village())


def imported(folder, table, content, net=None):
    """The table that a file gives. The file is a path, or its text or bytes."""
    net = net or village()
    file = content
    if isinstance(content, str | bytes):
        file = folder / "table.csv"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
    pm.import_table(net, table, file)
    return net[table]


def xlsx(folder, rows, formats=None, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, shown in (formats or {}).items():
        book.active[cell].number_format = shown
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def ods_cell(shown, attributes='office:value-type="string"'):
    return f"<table:table-cell {attributes}><text:p>{shown}</text:p></table:table-cell>"


def ods(folder, rows):
    """A workbook as LibreOffice saves it. A cell is a text, or its XML."""
    padding = '<table:table-cell table:number-columns-repeated="1000"/>'
    xml = '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
    for row in rows:
        cells = "".join(cell if cell.startswith("<") else ods_cell(cell) for cell in row)
        xml += f"<table:table-row>{cells}{padding}</table:table-row>"
    xml += f'<table:table-row table:number-rows-repeated="1048000">{padding}</table:table-row>'
    spaces = " ".join(f'xmlns:{key}="{_ODF}:{key}:1.0"' for key in ("office", "table", "text"))
    spaces += ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    with zipfile.ZipFile(folder / "table.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", f'<m:manifest xmlns:m="{_ODF}:manifest:1.0"/>')
        file.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Sheet1">{xml}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return folder / "table.ods"
