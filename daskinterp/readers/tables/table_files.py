"""The files behind one table: a file, a folder at any depth, or a pattern."""

import glob
import os
import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

from daskinterp.errors import InputError
from daskinterp.readers.arrays.signatures import file_stamp, listing_of, local_stamp
from daskinterp.readers.formats import TABLE_READERS, TABLE_SUFFIXES, reader_of
from daskinterp.readers.tables.columns import Table
from daskinterp.readers.tables.delimited import DelimitedTable
from daskinterp.readers.tables.table_options import TableForm
from daskinterp.storage.locations import Location, expand
from daskinterp.storage.redaction import reporting

_DATE_IN_NAME = re.compile(
    r"[-_ .]*(?<!\d)(?:(?:19|20)\d\d[-_.]?[01]\d(?:[-_.]?[0-3]\d(?:[-_T ]?[\d_-]{4,8})?)?"
    r"|\d\d[-_.]\d\d[-_.](?:19|20)\d\d)(?!\d)"
)
# Hidden files, the lock files of a workbook that is open, and notes about the data.
_NOT_DATA = re.compile(r"(^|/)(\.|~\$|__MACOSX|readme|licen[cs]e)", re.IGNORECASE)


class TableFile(NamedTuple):
    folder: Location
    name: str  # within that, with slashes
    stamp: str

    @property
    def location(self) -> Location:
        return self.folder / self.name

    @property
    def size(self) -> int:
        return int(self.stamp.split()[0])

    @property
    def family(self) -> str:
        """Its name less any date, which the files of one logger have in common."""
        stem = os.path.splitext(self.name.rpartition("/")[2].removesuffix(".gz"))[0]
        return _DATE_IN_NAME.sub("", stem).strip("-_ .")

    def open(self, form: TableForm) -> Table:
        return (reader_of(self.name, TABLE_READERS) or DelimitedTable)(self.location, form)


def table_files(source: Location) -> list[TableFile]:
    """In order of their names."""
    with reporting("read", source):
        if source.fs.isdir(source.path):
            found: Iterator[TableFile] = (
                TableFile(source, *pair) for pair in listing_of(source) if pair[0].lower().endswith(TABLE_SUFFIXES)
            )
        elif source.exists():
            return [TableFile(source.parent, source.name, file_stamp(source))]
        elif glob.has_magic(source.path):
            found = _matches(source)
        else:
            raise InputError(f"{source} does not exist. Check the path.")
        files = sorted((file for file in found if not _NOT_DATA.search(file.name)), key=lambda file: file.name)
    if not files:
        raise InputError(f"{source} holds no CSV, Parquet or Excel file. Check the path, or give a pattern.")
    return files


def _matches(pattern: Location) -> Iterator[TableFile]:
    folder = pattern
    while glob.has_magic(folder.path) and not folder.exists():
        folder = folder.parent
    if not pattern.is_local:
        yield from (
            TableFile(folder, one.path.removeprefix(folder.path).lstrip("/"), file_stamp(one))
            for one in expand(pattern)
        )
        return
    # fsspec takes several times as long over tens of thousands of files.
    for name in glob.glob(os.path.relpath(pattern.path, folder.path), root_dir=folder.path, recursive=True):
        if not stat.S_ISDIR((status := os.stat(os.path.join(folder.path, name))).st_mode):
            yield TableFile(folder, name.replace(os.sep, "/"), local_stamp(status))
