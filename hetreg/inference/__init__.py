"""What the methods of a Fit compute and print."""
