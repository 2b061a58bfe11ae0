"""The tables and figures of the five papers, from the public interface and bundled specs alone."""

PAPERS = ("lefevre-malice", "lara-sagahon", "jacob-viet", "el-maroufy-taib", "jacquez-oneill")
"""Each has a module of that name here, with underscores."""
