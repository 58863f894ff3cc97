"""Books of trades: reading them from tables, valuing them, and explaining their P&L."""
