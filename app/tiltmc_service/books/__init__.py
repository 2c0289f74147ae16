"""Books: many trades, read from JSON or CSV, priced in chunks and totalled."""
