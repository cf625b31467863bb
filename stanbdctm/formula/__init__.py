"""From a user's table and formula text to checked columns and term descriptions."""
