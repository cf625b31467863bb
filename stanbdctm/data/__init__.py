"""Tables in and out of files, and their clean columns."""
