"""Metadata as STTP sends it: a .NET DataSet in XML, with its schema first and then an element for each row."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cached_property
from xml.sax.saxutils import escape

from protocol.sttp.filter_tables import Cell, MetadataTable
from protocol.sttp.filters import choose_rows
from protocol.text import printable

_GUID = 'msdata:DataType="System.Guid" type="xs:string"'
_TYPES = {
    **dict.fromkeys(("UniqueID", "SignalID"), _GUID),
    **dict.fromkeys(("IsConcentrator", "Internal", "Enabled"), 'type="xs:boolean"'),
    **dict.fromkeys(("Longitude", "Latitude", "Elevation"), 'type="xs:decimal"'),
    **dict.fromkeys(("AccessID", "FramesPerSecond", "DataRate", "NominalFrequency", "BaseKV"), 'type="xs:int"'),
    **dict.fromkeys(("PhasorSourceIndex", "SourceIndex", "PhasorDetail.ID", "VersionNumber"), 'type="xs:int"'),
    "UpdatedOn": 'type="xs:dateTime"',
}
_HEAD = (
    '<?xml version="1.0" standalone="yes"?>\n<DataSet>\n'
    '<xs:schema id="DataSet" xmlns:xs="http://www.w3.org/2001/XMLSchema" '
    'xmlns:msdata="urn:schemas-microsoft-com:xml-msdata">\n'
    '<xs:element name="DataSet" msdata:IsDataSet="true"><xs:complexType>'
    '<xs:choice minOccurs="0" maxOccurs="unbounded">\n'
)
_END_OF_SCHEMA = "</xs:choice></xs:complexType></xs:element>\n</xs:schema>\n"


class MetadataWriter:
    """Writes tables as XML in UTF-8, whole or filtered. Each row is put into words only once.

    An importer takes a changed row only if its UpdatedOn has advanced, so every row is given ``updated``.
    """

    def __init__(self, tables: Sequence[MetadataTable], updated: datetime) -> None:
        stamp = updated.isoformat(timespec="milliseconds")
        self._tables = [MetadataTable(each.name, {**each.cells, "UpdatedOn": [stamp] * each.rows}) for each in tables]
        self._tables.append(MetadataTable("SchemaVersion", {"VersionNumber": [9]}))

    def write(self, filters: str = "") -> bytes:
        """Raises ``BadFilter``. A table is declared even if it has no row, for some subscribers need them all."""
        chosen = choose_rows(filters, self._tables)
        parts = [(_HEAD + "".join(map(_declaration, self._tables)) + _END_OF_SCHEMA).encode()]
        for name, rows in self._rows.items():
            parts += map(rows.__getitem__, chosen[name].tolist()) if name in chosen else rows
        return b"".join([*parts, b"</DataSet>\n"])

    @cached_property
    def _rows(self) -> Mapping[str, list[bytes]]:
        return {table.name: _rows_of(table) for table in self._tables}


def _declaration(table: MetadataTable) -> str:
    lines = [f'<xs:element name="{table.name}"><xs:complexType><xs:sequence>']
    for name in table.cells:
        kind = _TYPES.get(f"{table.name}.{name}") or _TYPES.get(name, 'type="xs:string"')
        lines.append(f'  <xs:element name="{name}" {kind} minOccurs="0"/>')
    return "\n".join([*lines, "</xs:sequence></xs:complexType></xs:element>\n"])


def _rows_of(table: MetadataTable) -> list[bytes]:
    columns = []
    for name, cells in table.cells.items():
        elements = {cell: "" if cell is None else f"<{name}>{_text(cell)}</{name}>" for cell in set(cells)}
        columns.append(map(elements.__getitem__, cells))
    return [f"<{table.name}>{''.join(row)}</{table.name}>\n".encode() for row in zip(*columns, strict=True)]


def _text(cell: Cell) -> str:
    """XML has no way to hold a control character, so those are spelled out."""
    if isinstance(cell, str):
        return escape(printable(cell))
    return f"{cell:.6f}" if isinstance(cell, float) else str(cell).lower()
