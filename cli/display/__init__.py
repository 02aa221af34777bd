"""What commands print, draw and record."""
