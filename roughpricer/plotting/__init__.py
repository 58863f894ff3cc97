"""Pictures of plain arrays. Matplotlib is slow to import, so these are imported on demand."""
