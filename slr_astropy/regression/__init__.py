"""From stars to a colour transform."""
