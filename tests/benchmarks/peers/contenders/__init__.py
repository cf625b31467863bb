"""One program for each contender; each reads a job file and reports its calls."""
