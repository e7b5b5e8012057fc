"""Extraction from files: one recording or a whole corpus, as `torchdiva extract` does it.

A recording goes through `finding`, `planning`, `reading`, `extracting` and `writing`, and ends in
the `report`. `running` leads it there. `turn_files` reads who speaks when.
"""

from torchdiva.corpus.errors import CorpusError
from torchdiva.corpus.report import Report, read_reports
from torchdiva.corpus.running.extract import extract
from torchdiva.corpus.settings import Settings

__all__ = ["CorpusError", "Report", "Settings", "extract", "read_reports"]
