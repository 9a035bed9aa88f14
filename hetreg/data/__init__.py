"""What a table holds: containers, column types, labels, times, rows, and signs of damage."""
