"""The distribution of a book's loss at a horizon, and the measures of its tail."""
