"""Write a workbook's largest sheet as CSV: ``python workbook_child.py WORKBOOK CSV MEMORY BYTES``.

It imports nothing of phasornet, so that it starts at once and the limit on its memory is all for the sheet. It prints
a note or a cause. The status is 2 for a workbook that cannot be read; any other failure is a limit.
"""

import csv
import sys
from datetime import timedelta
from pathlib import Path


def _cell(value: object) -> object:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value.total_seconds() if isinstance(value, timedelta) else value


def main(source: str, target: str, memory: int, most: int) -> int:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (memory if hard < 0 else min(memory, hard), hard))
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with Path(source).open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        sheets = map(book.get_sheet_by_name, book.sheet_names)
        sheet = max(sheets, key=lambda each: each.height * each.width, default=None)
    except CalamineError as error:
        print(ascii(str(error))[1:-1])
        return 2
    with Path(target).open("w", encoding="utf-8", newline="") as out:
        writer, size = csv.writer(out, lineterminator="\n"), 0
        for row in sheet.iter_rows() if sheet is not None and sheet.height else ():
            if (size := size + writer.writerow(map(_cell, row))) > most:
                return 3
    if sheet is not None and len(book.sheet_names) > 1:
        sys.stdout.buffer.write(f"of its {len(book.sheet_names)} sheets, the largest was read: {sheet.name!r}".encode())
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])))
