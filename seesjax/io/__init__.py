"""Files in and out: readers, the archive format, tables and plots."""
