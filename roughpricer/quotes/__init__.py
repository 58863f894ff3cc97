"""Reading option quotes by their meaning: files in, `Quotes` out."""
