"""The file format: its container, its table of saved names, and its migrations."""

from ._archive import DAMAGE, Archive, FilePath, damaged, read_archive, write_archive
from ._encoding import CODECS, Codec, Saveable, load, unpickle
