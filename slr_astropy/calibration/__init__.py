"""From photometry to a result, with its checks and its record."""
