"""Making a way to success shorter: by a wider search where states repeat, and by edits."""
