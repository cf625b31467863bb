"""A folder that other Stan interfaces run, and the way back from their draws."""
