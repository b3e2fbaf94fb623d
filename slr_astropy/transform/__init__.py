"""The transform from true to instrumental colours, and colour terms."""
