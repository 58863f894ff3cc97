"""Users' files as rows of cells, and cells as numbers and dates. Nothing here knows an option."""
