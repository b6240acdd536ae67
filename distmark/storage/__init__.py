"""Writing files: whole or not at all, never over a user's work, and without leftovers."""

from distmark.storage.files import (
    absolute,
    is_local,
    is_storage_error,
    names_in,
    remove,
    replacing,
    require_driver,
    write_atomic,
)
from distmark.storage.record import Record
from distmark.storage.secure import refuse_export, scratch_folder

__all__ = [
    "Record",
    "absolute",
    "is_local",
    "is_storage_error",
    "names_in",
    "refuse_export",
    "remove",
    "replacing",
    "require_driver",
    "scratch_folder",
    "write_atomic",
]
