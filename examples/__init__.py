"""Studies that take minutes. Each is a command, and resumes after an interruption."""
