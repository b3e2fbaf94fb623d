"""Standard stellar loci."""
