"""Outside catalogues and dust maps."""
