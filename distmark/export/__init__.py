"""What may leave the secure room, and the firm-level Stata file that may not."""

from distmark.export.firm_file import write_firm_file
from distmark.export.publish import Exported, export

__all__ = ["Exported", "export", "write_firm_file"]
