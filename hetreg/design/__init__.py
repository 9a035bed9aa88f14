"""From bound terms and a mask of rows to the matrices of a regression."""
