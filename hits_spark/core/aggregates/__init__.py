"""What a pass over the table sums."""
